//! Extended attributes.
//!
//! A guest's `user.*` attributes are the host's. Its ACLs and its `security.*` and `trusted.*`
//! attributes would mean something to the host's kernel, file capabilities for one, so they are
//! kept under a prefix.

use std::borrow::Cow;

use rustix::buffer::spare_capacity;
use rustix::fs::{self, XattrFlags};
use sha2::{Digest, Sha256};

use crate::host::{Access, Descriptor, NAME_MAX};
use crate::{Errno, InodeId, Policy, Result, Store};

/// The attributes that hold POSIX ACLs. The store does not look into them.
pub const ACL_XATTRS: [&[u8]; 2] = [b"system.posix_acl_access", b"system.posix_acl_default"];
/// The store's own names, which guests can neither see nor set.
const RESERVED: &[u8] = b"user.cxlpod.";
/// Goes before a guest's privileged name.
const ESCAPE: &[u8] = b"user.cxlpod.xattr.";
/// Goes before the digest of a name that leaves no room for [`ESCAPE`]. The value then starts with
/// that name and a NUL.
const LONG: &str = "user.cxlpod.long.";
/// Linux's limit on a value, and on a list of names, in bytes.
const MAX_BYTES: usize = 65536;

/// How the host has one of a guest's attributes.
struct Stored<'a> {
    name: Cow<'a, [u8]>,
    /// What comes before the value.
    header: Vec<u8>,
}

impl<'a> Stored<'a> {
    fn under(name: impl Into<Cow<'a, [u8]>>) -> Self {
        let (name, header) = (name.into(), Vec::new());
        Self { name, header }
    }

    fn escaped(name: &[u8]) -> Self {
        if ESCAPE.len() + name.len() <= NAME_MAX {
            return Self::under([ESCAPE, name].concat());
        }
        Self {
            name: format!("{LONG}{:x}", Sha256::digest(name))
                .into_bytes()
                .into(),
            header: [name, b"\0"].concat(),
        }
    }
}

impl Store {
    /// The value of an extended attribute.
    pub fn getxattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        let stored = self.stored(name, Errno::NODATA)?;
        let value = self.with(id, Access::Path, |file| host_value(file, &stored.name))?;
        let value = value.strip_prefix(&stored.header[..]);
        value.map(<[u8]>::to_vec).ok_or(Errno::NODATA)
    }

    /// The names of a file's extended attributes, each followed by a NUL.
    pub fn listxattr(&self, id: InodeId) -> Result<Vec<u8>> {
        self.with(id, Access::Path, |file| {
            let list = host_list(file)?;
            if self.policy == Policy::Passthrough {
                return Ok(list);
            }
            let mut shown = Vec::new();
            for name in names(&list) {
                if let Some(name) = guest_name(file, name)? {
                    shown.extend(name.iter().chain(b"\0"));
                }
            }
            (shown.len() <= MAX_BYTES)
                .then_some(shown)
                .ok_or(Errno::TOOBIG)
        })
    }

    /// Sets an extended attribute.
    pub fn setxattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        self.change_xattr(id, name, Some((value, flags)))
    }

    /// Removes an extended attribute.
    pub fn removexattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        self.change_xattr(id, name, None)
    }

    fn change_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        new: Option<(&[u8], XattrFlags)>,
    ) -> Result<()> {
        self.mutate(id, Access::Path, |file, effect| {
            let stored = self.stored(name, new.map_or(Errno::NODATA, |_| Errno::PERM))?;
            let is_recorded = self.policy == Policy::Guarded && is_privileged(name);
            // A lookup must not put back what it has read before the change.
            let _names = is_recorded.then(|| self.change_names());
            match new {
                Some((value, flags)) => {
                    let value = [&stored.header, value].concat();
                    fs::setxattr(file.path(), &*stored.name, &value, flags)?;
                }
                None => fs::removexattr(file.path(), &*stored.name)?,
            }
            effect.add_attributes();
            effect.permissions = !name.starts_with(b"user.");
            if is_recorded {
                let has_none = new.is_none()
                    && host_list(file).is_ok_and(|list| !names(&list).any(is_escaped));
                self.table(|table| {
                    table
                        .get_mut(id)
                        .map(|inode| inode.records.has_privileged_xattrs = !has_none)
                })?;
            }
            Ok(())
        })
    }

    /// Where the host has a guest's attribute, or the error `if_reserved`.
    fn stored<'a>(&self, name: &'a [u8], if_reserved: Errno) -> Result<Stored<'a>> {
        if name.len() > NAME_MAX {
            Err(Errno::RANGE)
        } else if name.contains(&0) {
            Err(Errno::INVAL)
        } else if self.policy == Policy::Passthrough || is_plain(name) {
            Ok(Stored::under(name))
        } else if is_privileged(name) {
            Ok(Stored::escaped(name))
        } else if name.starts_with(RESERVED) {
            Err(if_reserved)
        } else {
            Err(Errno::OPNOTSUPP)
        }
    }
}

/// The host's list of a file's attributes.
pub(crate) fn host_list(file: &Descriptor) -> Result<Vec<u8>> {
    fetch(|list| fs::listxattr(file.path(), spare_capacity(list)))
}

fn host_value(file: &Descriptor, name: &[u8]) -> Result<Vec<u8>> {
    fetch(|value| fs::getxattr(file.path(), name, spare_capacity(value)))
}

/// The names in a list.
pub(crate) fn names(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
}

/// Whether a name on the host stands for a guest's privileged one.
pub(crate) fn is_escaped(host_name: &[u8]) -> bool {
    host_name.starts_with(ESCAPE) || host_name.starts_with(LONG.as_bytes())
}

/// The name by which guests know one of `file`'s attributes, if they do.
fn guest_name(file: &Descriptor, host_name: &[u8]) -> Result<Option<Vec<u8>>> {
    let name = match host_name.strip_prefix(ESCAPE) {
        Some(name) => name.to_vec(),
        None if is_escaped(host_name) => match host_value(file, host_name) {
            Ok(value) => names(&value).next().unwrap_or_default().to_vec(),
            Err(Errno::NODATA) => return Ok(None),
            Err(error) => return Err(error),
        },
        None => return Ok(is_plain(host_name).then(|| host_name.to_vec())),
    };
    let is_sound =
        is_privileged(&name) && name.len() <= NAME_MAX && Stored::escaped(&name).name == host_name;
    Ok(is_sound.then_some(name))
}

fn is_plain(name: &[u8]) -> bool {
    name.starts_with(b"user.") && !name.starts_with(RESERVED)
}

fn is_privileged(name: &[u8]) -> bool {
    name.starts_with(b"security.") || name.starts_with(b"trusted.") || ACL_XATTRS.contains(&name)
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
