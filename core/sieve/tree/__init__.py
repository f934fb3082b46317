"""Refinement trees and their leaf bases."""
