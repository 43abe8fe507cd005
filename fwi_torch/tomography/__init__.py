"""Echo tomography: maps from the speckle that a clinical probe hears."""
