"""From clouds or mixtures to pairs of components with weights."""
