"""Sums and means of joint draws over regions."""
