"""What a user touches: the model, its level and the hierarchy of meshes."""
