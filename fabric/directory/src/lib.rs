//! The DPC directory, as a pure state machine.
