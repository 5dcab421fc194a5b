//! The numbers and the framing of `guest/dpc/proto.h`, apart from the server's own copy.

use cxlpod_store::{Errno, Result};
use fuse_abi::os::{fuse_in_header, fuse_out_header};
use zerocopy::{FromBytes, IntoBytes};

pub const MOUNT: u32 = 8192;
pub const ATTACH: u32 = 8193;
pub const DETACH: u32 = 8194;
pub const READ: u32 = 8195;
pub const WRITE: u32 = 8196;
pub const LOCK_SIZE: u32 = 8197;
pub const EXTEND: u32 = 8198;
pub const TRUNCATE: u32 = 8199;
pub const ALLOCATE: u32 = 8200;
pub const SYNC: u32 = 8201;
pub const WRITE_BACK: u32 = 8202;
pub const EVICT: u32 = 8203;
pub const RELEASE: u32 = 8204;
pub const BUSY: u32 = 8205;
pub const ACK: u32 = 8206;
pub const SET_LOCK: u32 = 8207;
pub const TEST_LOCK: u32 = 8208;
pub const CLAIM: u32 = 8209;
pub const MERGE: u32 = 8210;
pub const LEASE: u32 = 8211;
pub const END_LEASE: u32 = 8212;
pub const WRITE_BEHIND: u32 = 8213;
pub const SHARED: u32 = 8214;
pub const USED: u32 = 8215;
pub const DECLINE: u32 = 8216;

pub const DIRTY: u32 = 1 << 31;

/// Whether the guest module sends a request on the urgent queue.
pub fn is_urgent(opcode: u32) -> bool {
    matches!(
        opcode,
        EXTEND | WRITE_BACK..=SET_LOCK | MERGE | END_LEASE | DECLINE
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
    Deleted(u64),
    Unlocked,
    Reload { file: u64, round: u32 },
    Recall(Vec<u32>),
    Inherit(u64, Vec<u32>),
}

impl Notice {
    /// Bytes in the longest.
    pub const ROOM: usize = 24 + 4 * 1000;

    pub fn parse(bytes: &[u8]) -> Self {
        let ([kind, round], rest) = <[u32; 2]>::read_from_prefix(bytes).unwrap();
        let ([file, size], batch) = <[u64; 2]>::read_from_prefix(rest).unwrap();
        match kind {
            1 => Self::Revoke(words(batch)),
            2 => Self::Freed(words(batch)),
            3 => Self::Kept(words(batch)),
            4 => Self::Truncate { file, round, size },
            5 => Self::Sync { file, round },
            6 => Self::Deleted(file),
            7 => Self::Unlocked,
            8 => Self::Reload { file, round },
            9 => Self::Recall(words(batch)),
            10 => Self::Inherit(file, words(batch)),
            _ => panic!("a notice of kind {kind}"),
        }
    }
}
