"""How a program is shaped, compiled and run: padding, spare clusters, effort and interrupts."""
