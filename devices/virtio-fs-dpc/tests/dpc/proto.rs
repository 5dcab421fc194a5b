//! Requests and notices as bytes.

use cxlpod_store::{Errno, Result};
use cxlpod_wire::{self as wire, notice};
use fuse_abi::os::{fuse_in_header, fuse_out_header};
use zerocopy::{FromBytes, IntoBytes};

pub use cxlpod_wire::FRAME_DIRTY as DIRTY;
pub use cxlpod_wire::op::*;

/// Whether the guest module sends a request on the urgent queue.
pub fn is_urgent(opcode: u32) -> bool {
    matches!(
        opcode,
        EXTEND | WRITE_BACK..=SET_LOCK | MERGE | END_LEASE | DECLINE | TOUCH | WATCH
    )
}

/// A 64-bit argument. Every message is a list of 32-bit words.
pub fn wide(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

pub fn words(bytes: &[u8]) -> Vec<u32> {
    let (words, _) = bytes.as_chunks();
    words.iter().copied().map(u32::from_le_bytes).collect()
}

pub fn request(unique: u64, opcode: u32, nodeid: u64, args: &[u8]) -> Vec<u8> {
    let header = fuse_in_header {
        len: (size_of::<fuse_in_header>() + args.len()) as u32,
        opcode,
        unique,
        nodeid,
        ..Default::default()
    };
    [header.as_bytes(), args].concat()
}

/// Checks a reply's header. Gives the number of its request, and its body or its error.
pub fn reply(bytes: &[u8]) -> (u64, Result<Vec<u32>>) {
    let (header, body) = fuse_out_header::read_from_prefix(bytes).unwrap();
    assert_eq!(header.len as usize, bytes.len());
    match header.error {
        0 => (header.unique, Ok(words(body))),
        error => (header.unique, Err(Errno::from_raw_os_error(-error))),
    }
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    Revoke(Vec<u32>),
    Freed(Vec<u32>),
    Kept(Vec<u32>),
    Truncate { file: u64, round: u32, size: u64 },
    Sync { file: u64, round: u32 },
    Deleted(Vec<u64>),
    Unlocked,
    Reload { file: u64, round: u32 },
    Recall(Vec<u32>),
    Move(u64, Vec<u32>),
    Events(Vec<u32>),
}

impl Notice {
    /// Bytes in the longest.
    pub const ROOM: usize = size_of::<wire::Notice>() + 4 * wire::NOTICE_BATCH;

    pub fn parse(bytes: &[u8]) -> Self {
        let (header, batch) = wire::Notice::read_from_prefix(bytes).unwrap();
        let wire::Notice {
            kind,
            round,
            file,
            size,
        } = header;
        match kind {
            notice::REVOKE => Self::Revoke(words(batch)),
            notice::FREED => Self::Freed(words(batch)),
            notice::KEPT => Self::Kept(words(batch)),
            notice::TRUNCATE => Self::Truncate { file, round, size },
            notice::SYNC => Self::Sync { file, round },
            notice::DELETED => {
                let files = batch.as_chunks().0.iter().copied();
                Self::Deleted(files.map(u64::from_le_bytes).collect())
            }
            notice::UNLOCKED => Self::Unlocked,
            notice::RELOAD => Self::Reload { file, round },
            notice::RECALL => Self::Recall(words(batch)),
            notice::MOVE => Self::Move(file, words(batch)),
            notice::EVENTS => Self::Events(words(batch)),
            _ => panic!("a notice of kind {kind}"),
        }
    }
}
