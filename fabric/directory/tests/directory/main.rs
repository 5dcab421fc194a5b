//! The directory and the lock table, one rule at a time, and then under hostile use.

mod eviction;
mod failure;
mod hostile;
mod locks;
mod misses;
mod pod;
mod rounds;
mod sizes;
mod write_back;
