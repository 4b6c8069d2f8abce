"""Conditioning on linear data with Gaussian noise, which takes one solve."""
