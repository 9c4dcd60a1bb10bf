"""Write files beside other writers: upload with no turn, and take one only to commit."""
