//! PID 1 of a node and of the carrier.

fn main() {}
