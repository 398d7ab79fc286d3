"""Simulated visits and health records, whose true outcomes are known."""
