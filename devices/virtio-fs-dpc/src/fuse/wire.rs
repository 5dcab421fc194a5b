//! FUSE framing: a header and arguments in, a header and a body out.
//!
//! A guest can rewrite its buffers at any time, so each argument is copied out once.

use cxlpod_store::{Errno, InodeId, Owner, Result};
use cxlpod_virtio::Chain;
use fuse_abi::os::{fuse_in_header, fuse_out_header};
use vm_memory::VolatileSlice;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

const IN_HEADER: usize = size_of::<fuse_in_header>();
const OUT_HEADER: usize = size_of::<fuse_out_header>();
/// The longest name of a file or an extended attribute, in bytes.
const NAME_MAX: usize = 255;

/// A successful answer.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    /// Nothing at all, not even a header.
    Silence,
    /// These bytes after the header.
    Body(Vec<u8>),
    /// This many bytes that are in [`Request::reply_buffers`] already.
    InPlace(usize),
}

impl Reply {
    /// A header alone.
    pub const EMPTY: Self = Self::Body(Vec::new());

    /// One wire struct.
    pub fn of(body: &(impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self::Body(body.as_bytes().to_vec())
    }
}

/// A request whose arguments are read in order. Reading past its end gives `EINVAL`.
///
/// It borrows its chain. To answer later, keep the chain and parse it again.
pub(crate) struct Request<'a> {
    chain: &'a Chain,
    pub header: fuse_in_header,
    /// The offset of the next argument in the chain.
    cursor: usize,
}

impl<'a> Request<'a> {
    /// Gives nothing if the chain is too short for a header, so that no reply can be addressed.
    pub fn parse(chain: &'a Chain) -> Option<Self> {
        let mut header = fuse_in_header::new_zeroed();
        chain.read_at(0, header.as_mut_bytes()).ok()?;
        Some(Self {
            chain,
            header,
            cursor: IN_HEADER,
        })
    }

    /// The inode that the request is about. The guest may have made it up.
    pub fn inode(&self) -> InodeId {
        InodeId(self.header.nodeid)
    }

    /// The guest user who asks.
    pub fn caller(&self) -> Owner {
        Owner {
            uid: self.header.uid,
            gid: self.header.gid,
        }
    }

    /// Bytes of arguments not yet read, by the header or by the chain, whichever has fewer.
    pub fn remaining(&self) -> usize {
        let end = self.chain.readable_len().min(self.header.len as usize);
        end.saturating_sub(self.cursor)
    }

    /// The next argument, a wire struct or an integer.
    pub fn arg<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        let mut value = T::new_zeroed();
        let at = self.skip(size_of::<T>())?;
        self.copy(at, value.as_mut_bytes())?;
        Ok(value)
    }

    /// The next `count` arguments of one type, or `E2BIG` if that is over `limit`.
    pub fn args<T: FromBytes + IntoBytes>(&mut self, count: usize, limit: usize) -> Result<Vec<T>> {
        if count > limit {
            return Err(Errno::TOOBIG);
        }
        let at = self.skip(count.saturating_mul(size_of::<T>()))?;
        let mut values: Vec<T> = (0..count).map(|_| T::new_zeroed()).collect();
        self.copy(at, values.as_mut_bytes())?;
        Ok(values)
    }

    /// The remaining arguments, or `E2BIG` if those are over `limit` bytes.
    pub fn rest(&mut self, limit: usize) -> Result<Vec<u8>> {
        self.args(self.remaining(), limit)
    }

    /// The next argument, the name of a file or an extended attribute.
    pub fn name(&mut self) -> Result<Vec<u8>> {
        self.string(NAME_MAX)
    }

    /// The next argument, a string of up to `limit` bytes. Its closing NUL is dropped.
    pub fn string(&mut self, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.remaining().min(limit + 1)];
        self.copy(self.cursor, &mut bytes)?;
        match bytes.iter().position(|&byte| byte == 0) {
            Some(len) => bytes.truncate(len),
            None if bytes.len() > limit => return Err(Errno::NAMETOOLONG),
            None => return Err(Errno::INVAL),
        }
        self.cursor += bytes.len() + 1;
        Ok(bytes)
    }

    /// The next `len` bytes, left where they are in guest memory.
    pub fn payload(&mut self, len: usize) -> Result<Vec<VolatileSlice<'a>>> {
        let at = self.skip(len)?;
        Ok(self.chain.readable(at..at + len))
    }

    /// How long the body of a reply may be.
    pub fn reply_room(&self) -> usize {
        let room = self.chain.writable_len().min(u32::MAX as usize);
        room.saturating_sub(OUT_HEADER)
    }

    /// The guest memory for a body of `len` bytes, to fill before a [`Reply::InPlace`].
    pub fn reply_buffers(&self, len: usize) -> Result<Vec<VolatileSlice<'a>>> {
        if len > self.reply_room() {
            return Err(Errno::INVAL);
        }
        Ok(self.chain.writable(OUT_HEADER..OUT_HEADER + len))
    }

    /// Writes the answer, and returns its length for the used ring. A body that does not fit
    /// becomes `EINVAL`.
    pub fn reply(self, outcome: Result<Reply>) -> u32 {
        let body_len = match outcome {
            Ok(Reply::Silence) => return 0,
            Ok(Reply::InPlace(len)) => Ok(len),
            Ok(Reply::Body(body)) => match self.chain.write_at(OUT_HEADER, &body) {
                Ok(()) => Ok(body.len()),
                Err(_) => Err(Errno::INVAL),
            },
            Err(errno) => Err(errno),
        };
        let header = fuse_out_header {
            len: (OUT_HEADER + body_len.unwrap_or(0)) as u32,
            error: body_len.err().map_or(0, |errno| -errno.raw_os_error()),
            unique: self.header.unique,
        };
        let written = self.chain.write_at(0, header.as_bytes());
        written.map_or(0, |()| header.len)
    }

    /// Steps over `len` bytes, and returns where they start.
    fn skip(&mut self, len: usize) -> Result<usize> {
        if len > self.remaining() {
            return Err(Errno::INVAL);
        }
        self.cursor += len;
        Ok(self.cursor - len)
    }

    fn copy(&self, at: usize, bytes: &mut [u8]) -> Result<()> {
        self.chain.read_at(at, bytes).map_err(|_| Errno::INVAL)
    }
}
