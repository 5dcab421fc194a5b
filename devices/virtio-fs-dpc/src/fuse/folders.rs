//! Folder listings.

use cxlpod_store::{DirEntry, Errno, FileType, InodeId, Result};
use fuse_abi::os::*;
use zerocopy::IntoBytes;

use super::session::MAX_TRANSFER;
use super::{Reply, Request, Session};

/// Less room than this is not worth asking the host for more names.
const WORTH_FILLING: usize = 4096;

impl Session {
    /// `READDIR`, or with `plus`, `READDIRPLUS`, which also looks up each name that it returns.
    pub(super) fn readdir(
        &self,
        id: InodeId,
        request: &mut Request<'_>,
        plus: bool,
    ) -> Result<Reply> {
        let arg: fuse_read_in = request.arg()?;
        let room = request.reply_room().min(MAX_TRANSFER);
        let room = room.min(arg.size as usize);
        let mut body = Vec::new();
        let mut offset = arg.offset;
        let list = |offset| match arg.flags.cast_signed() & libc::O_NOATIME {
            0 => self.store.readdir(id, offset),
            _ => self.store.readdir_noatime(id, offset),
        };
        loop {
            let entries = match list(offset) {
                Ok(entries) if !entries.is_empty() => entries,
                Ok(_) if self.amend.is_some() && room - body.len() >= size_of::<fuse_dirent>() => {
                    body.extend(fuse_dirent::default().as_bytes());
                    return Ok(Reply::Body(body));
                }
                Err(error) if body.is_empty() => return Err(error),
                // The guest must get the references that the body has. It meets an error next time.
                _ => return Ok(Reply::Body(body)),
            };
            for entry in entries {
                if body.len() + record_len(&entry, plus) > room {
                    // An empty reply would mean the end of the folder.
                    let some = !body.is_empty();
                    return some.then_some(Reply::Body(body)).ok_or(Errno::INVAL);
                }
                offset = entry.next;
                self.push_record(&mut body, id, entry, plus);
            }
            if room - body.len() < WORTH_FILLING {
                return Ok(Reply::Body(body));
            }
        }
    }

    fn push_record(&self, body: &mut Vec<u8>, folder: InodeId, mut entry: DirEntry, plus: bool) {
        if plus {
            // Node id zero lists a name without a reference: `.`, `..`, or one that has just gone.
            let found = self.entry(|| self.store.lookup(folder, &entry.name));
            if let Ok(found) = found {
                (entry.ino, entry.kind) =
                    (found.attr.ino, FileType::from_raw_mode(found.attr.mode));
            }
            body.extend(found.unwrap_or_default().as_bytes());
        }
        let dirent = fuse_dirent {
            ino: entry.ino,
            off: entry.next,
            namelen: entry.name.len() as u32,
            type_: match entry.kind {
                FileType::Unknown => libc::DT_UNKNOWN.into(),
                kind => kind.as_raw_mode() >> 12,
            },
            ..Default::default()
        };
        body.extend(dirent.as_bytes());
        body.extend(entry.name);
        body.resize(body.len().next_multiple_of(8), 0);
    }
}

fn record_len(entry: &DirEntry, plus: bool) -> usize {
    let header = if plus {
        size_of::<fuse_direntplus>()
    } else {
        size_of::<fuse_dirent>()
    };
    (header + entry.name.len()).next_multiple_of(8)
}
