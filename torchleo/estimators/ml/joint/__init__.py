"""One user from several measures: `several_surfaces`, their `user_fit`, and `reconciling` a state with a user."""
