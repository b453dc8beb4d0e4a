"""What a model hands over to be predicted, scored, checked and described."""
