"""What a `Solution` is built from: its record, integrals, plots and Keras form."""
