//! Extended attributes.
//!
//! A guest's `user.*` attributes are the host's. Its `security.*` and `trusted.*` ones would mean
//! something to the host's kernel, file capabilities for one, so they are kept under a prefix.

use std::borrow::Cow;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};

use crate::host::Access;
use crate::{Errno, InodeId, Policy, Result, Store};

/// The store's own names, which guests can neither see nor set.
const RESERVED: &[u8] = b"user.cxlpod.";
/// Goes before a guest's privileged name.
const ESCAPE: &[u8] = b"user.cxlpod.xattr.";
/// Linux's limit on a value, and on a list of names, in bytes.
const MAX_BYTES: usize = 65536;

impl Store {
    /// The value of an extended attribute.
    pub fn getxattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        let name = self.host_name(name, Errno::NODATA)?;
        self.with(id, Access::Path, |file| {
            fetch(|value| fs::getxattr(file.path(), &*name, spare_capacity(value)))
        })
    }

    /// The names of a file's extended attributes, each followed by a NUL.
    pub fn listxattr(&self, id: InodeId) -> Result<Vec<u8>> {
        let list = self.with(id, Access::Path, |file| {
            fetch(|list| fs::listxattr(file.path(), spare_capacity(list)))
        })?;
        if self.policy == Policy::Passthrough {
            return Ok(list);
        }
        let names = list.split_inclusive(|&byte| byte == 0);
        Ok(names.filter_map(guest_name).flatten().copied().collect())
    }

    /// Sets an extended attribute.
    pub fn setxattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        self.mutate(id, Access::Path, |file| {
            let name = self.host_name(name, Errno::PERM)?;
            fs::setxattr(file.path(), &*name, value, flags)
        })
    }

    /// Removes an extended attribute.
    pub fn removexattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        self.mutate(id, Access::Path, |file| {
            fs::removexattr(file.path(), &*self.host_name(name, Errno::NODATA)?)
        })
    }

    /// The host's name for a guest's, or the error `if_reserved`.
    fn host_name<'a>(&self, name: &'a [u8], if_reserved: Errno) -> Result<Cow<'a, [u8]>> {
        if self.policy == Policy::Passthrough || is_plain(name) {
            Ok(name.into())
        } else if is_privileged(name) {
            Ok([ESCAPE, name].concat().into())
        } else if name.starts_with(RESERVED) {
            Err(if_reserved)
        } else {
            Err(Errno::OPNOTSUPP)
        }
    }
}

fn guest_name(host_name: &[u8]) -> Option<&[u8]> {
    match host_name.strip_prefix(ESCAPE) {
        Some(name) => is_privileged(name).then_some(name),
        None => is_plain(host_name).then_some(host_name),
    }
}

fn is_plain(name: &[u8]) -> bool {
    name.starts_with(b"user.") && !name.starts_with(RESERVED)
}

fn is_privileged(name: &[u8]) -> bool {
    name.starts_with(b"security.") || name.starts_with(b"trusted.")
}

/// Calls `read` with a small buffer, and with the largest if that is not enough. The kernel
/// allocates and clears as much as it is offered.
fn fetch(read: impl Fn(&mut Vec<u8>) -> Result<usize>) -> Result<Vec<u8>> {
    let attempt = |capacity| {
        let mut bytes = Vec::with_capacity(capacity);
        read(&mut bytes).map(|_| bytes)
    };
    match attempt(1024) {
        Err(Errno::RANGE) => attempt(MAX_BYTES),
        result => result,
    }
}
