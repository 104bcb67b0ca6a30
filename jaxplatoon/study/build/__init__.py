"""From validated tables to the model's modules, and the seeded draws that they hold."""
