"""The protocol as a state machine: packets and the time go in, packets and one deadline come out."""
