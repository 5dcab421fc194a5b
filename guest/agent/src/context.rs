//! Errors that say what was being done.

use std::fmt::Display;
use std::io;

pub trait Context<T> {
    /// Turns a failure into "cannot `action`: cause".
    fn during(self, action: impl Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn during(self, action: impl Display) -> io::Result<T> {
        self.map_err(|error| io::Error::other(format!("cannot {action}: {}", error.into())))
    }
}
