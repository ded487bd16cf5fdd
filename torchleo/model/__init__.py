"""The receiver's model of two paths, its derivatives and its information: shared by estimators and bounds."""
