"""Simulated visits and health records, whose potential outcomes are known. The generating models are our own."""
