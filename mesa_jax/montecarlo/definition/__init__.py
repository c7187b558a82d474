"""What a study is: its scenes, its methods and its file."""
