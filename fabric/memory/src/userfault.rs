//! The part of userfaultfd that holds up faults on a mapping of shared memory.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{Ioctl, c_int};
use rustix::io::Errno;

const API_VERSION: u64 = 0xaa;
const FEATURE_MISSING_SHMEM: u64 = 1 << 5;
const FEATURE_MINOR_SHMEM: u64 = 1 << 10;
const MODE_MISSING: u64 = 1 << 0;
const MODE_MINOR: u64 = 1 << 2;
const USER_MODE_ONLY: c_int = 1;

const NEW: Ioctl = 0xaa00;
const API: Ioctl = 0xc018_aa3f;
const REGISTER: Ioctl = 0xc020_aa00;
pub const WAKE: Ioctl = 0x8010_aa02;
pub const CONTINUE: Ioctl = 0xc020_aa07;

pub(crate) struct Userfault(OwnedFd);

impl Userfault {
    /// Holding up the `kernel`'s own accesses, as KVM's are, takes a privilege.
    pub fn new(kernel: bool) -> io::Result<Self> {
        let flags = libc::O_CLOEXEC | libc::O_NONBLOCK | if kernel { 0 } else { USER_MODE_ONLY };
        // SAFETY: no memory is involved.
        let mut fd = unsafe { libc::syscall(libc::SYS_userfaultfd, flags) } as c_int;
        let refusal = io::Error::last_os_error();
        if fd < 0
            && let Ok(device) = File::open("/dev/userfaultfd")
        {
            // SAFETY: this request takes its flags by value.
            fd = unsafe { libc::ioctl(device.as_raw_fd(), NEW, flags) };
        }
        if fd < 0 {
            return Err(refusal);
        }
        // SAFETY: the descriptor is new, and nothing else has it.
        let this = Self(unsafe { OwnedFd::from_raw_fd(fd) });
        this.ask(
            API,
            &mut [
                API_VERSION,
                FEATURE_MISSING_SHMEM | FEATURE_MINOR_SHMEM,
                0,
                0,
            ],
        )?;
        Ok(this)
    }

    /// From now on a page of this range is mapped only by [`map`](Self::map).
    pub fn register(&self, address: u64, len: u64) -> io::Result<()> {
        self.ask(REGISTER, &mut [address, len, MODE_MISSING | MODE_MINOR, 0])
    }

    /// Maps a range's pages, up to one that is mapped already or that the file does not have, and
    /// lets the accesses to them go on. Returns how many bytes, or why the first page is not among them.
    pub fn map(&self, address: u64, len: u64) -> io::Result<u64> {
        let mut words = [address, len, 0, 0];
        match (self.ask(CONTINUE, &mut words), words[3] as i64) {
            (Err(cause), ..=0) => Err(cause),
            (_, mapped) => Ok(mapped as u64),
        }
    }

    /// Lets the accesses to a range try again.
    pub fn wake(&self, address: u64, len: u64) -> io::Result<()> {
        self.ask(WAKE, &mut [address, len, 0, 0])
    }

    /// The address of an access that is held up, and has not been taken before.
    pub fn next_fault(&self) -> io::Result<Option<u64>> {
        let mut message = [[0; 8]; 4];
        match rustix::io::read(&self.0, message.as_flattened_mut()) {
            Err(Errno::AGAIN) => Ok(None),
            read => Ok(read.map(|_| Some(u64::from_ne_bytes(message[2])))?),
        }
    }

    fn ask(&self, request: Ioctl, words: &mut [u64; 4]) -> io::Result<()> {
        // SAFETY: the argument of each request above is at most four words. None of them changes
        // what any memory holds.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), request, words.as_mut_ptr()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl AsFd for Userfault {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
