//! The parts of `doctor --run` for which a node's shell has no command.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::mm::{MapFlags, ProtFlags, mmap};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Step {
    /// Add 1 to the pool's first word.
    Count,
    /// Say whether this node has got the lock that all try for.
    Lock,
    /// Say whether node 1 answers.
    Knock,
}

pub fn run(step: Step) -> io::Result<()> {
    let answer = match step {
        Step::Count => count()?.to_string(),
        Step::Lock => lock()?.to_string(),
        // A refusal comes from the other node's kernel.
        Step::Knock => match TcpStream::connect("n1:9") {
            Err(error) if error.kind() != ErrorKind::ConnectionRefused => return Err(error),
            _ => "answered".to_owned(),
        },
    };
    writeln!(io::stdout(), "{answer}")
}

fn count() -> io::Result<u64> {
    let mut options = File::options();
    let pool = options.read(true).write(true).open("/dev/cxlpod/pool")?;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses the address, the mapping is never removed, and every node treats
    // the word as atomic.
    let word = unsafe {
        let start = mmap(0 as _, 2 << 20, access, MapFlags::SHARED, pool, 0)?;
        AtomicU64::from_ptr(start.cast())
    };
    Ok(word.fetch_add(1, Ordering::SeqCst) + 1)
}

fn lock() -> io::Result<bool> {
    let file = File::create("/dpc/lock")?;
    let has_it = match file.try_lock() {
        Err(TryLockError::Error(error)) => return Err(error),
        tried => tried.is_ok(),
    };
    match Command::new("/usr/local/bin/cxlpod")
        .arg("barrier")
        .status()?
    {
        status if status.success() => Ok(has_it),
        status => Err(io::Error::other(format!("the barrier ended with {status}"))),
    }
}
