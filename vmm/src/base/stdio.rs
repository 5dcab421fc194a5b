//! This process's own input and output, which another program may have made non-blocking.

use std::fmt::Display;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// A descriptor that waits until it is ready, whatever its flags. It takes no lock and has no
/// buffer, so a reader that stalls cannot keep the process from exiting.
pub struct Blocking<T>(pub(crate) T);

impl Blocking<BorrowedFd<'static>> {
    /// Standard input.
    pub fn stdin() -> Self {
        Self(rustix::stdio::stdin())
    }

    /// Standard output.
    pub fn stdout() -> Self {
        Self(rustix::stdio::stdout())
    }

    /// Standard error.
    pub fn stderr() -> Self {
        Self(rustix::stdio::stderr())
    }
}

impl<T: AsFd> Blocking<T> {
    fn when_ready(
        &self,
        event: PollFlags,
        mut transfer: impl FnMut() -> rustix::io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match transfer() {
                Err(Errno::AGAIN) => _ = poll(&mut [PollFd::new(&self.0, event)], None)?,
                result => return Ok(result?),
            }
        }
    }
}

impl<T: AsFd> Read for Blocking<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::IN, || rustix::io::read(&self.0, &mut *buffer))
    }
}

impl<T: AsFd> Write for Blocking<T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::OUT, || rustix::io::write(&self.0, data))
    }

    /// In one piece, so that no other writer's bytes come between.
    fn write_fmt(&mut self, text: std::fmt::Arguments<'_>) -> io::Result<()> {
        self.write_all(text.to_string().as_bytes())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Prints a line of cxlpod's own. `eprintln!` would panic on a pipe that is full or has no reader.
pub fn say(message: impl Display) {
    // There is nowhere else to say it.
    let _ = writeln!(Blocking::stderr(), "cxlpod: {message}");
}
