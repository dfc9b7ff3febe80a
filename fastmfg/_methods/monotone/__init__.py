"""The monotone methods of Gomes and Saúde."""
