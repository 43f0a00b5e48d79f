"""What nodes with an ADC, or a centre with a plain filter, would make of the same bytes."""
