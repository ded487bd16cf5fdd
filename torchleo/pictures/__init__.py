"""Pictures that explain: the scene (`scene.py`), what one frame shows (`frame.py`), and a track (`track.py`)."""
