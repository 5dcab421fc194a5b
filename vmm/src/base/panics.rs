//! Going on after a panic.
//!
//! A pod has dirty data to save whatever has gone wrong in it. So this crate's locks are those of
//! `parking_lot`, which a panic does not poison.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `body`. If that panics, the error is the panic's message.
pub(crate) fn catch<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(body)).map_err(message)
}

/// The message in what a panic has thrown.
pub(crate) fn message(payload: Box<dyn Any + Send>) -> String {
    let literal = payload.downcast_ref::<&str>().copied();
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    (literal.or(formatted).unwrap_or("a panic with no message")).to_owned()
}
