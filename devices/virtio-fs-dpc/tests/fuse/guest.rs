//! A FUSE client just big enough for tests.

use std::sync::Arc;

use cxlpod_store::{Errno, Result, Store};
use cxlpod_virtio::testing::Driver;
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session};
use fuse_abi::os::{fuse_opcode::*, *};
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

pub const ROOT: u64 = FUSE_ROOT_ID;
pub const UNIQUE: u64 = 0x1234;
pub const UID: u32 = 70;
pub const MIB: usize = 1 << 20;

pub fn store() -> (TempDir, Arc<Store>) {
    let dir = TempDir::new().unwrap();
    let store = Arc::new(Store::open(dir.path()).unwrap());
    (dir, store)
}

pub fn frame(opcode: u32, nodeid: u64, args: &[&[u8]]) -> Vec<u8> {
    let args = args.concat();
    let header = fuse_in_header {
        len: (size_of::<fuse_in_header>() + args.len()) as u32,
        opcode,
        unique: UNIQUE,
        nodeid,
        uid: UID,
        ..Default::default()
    };
    [header.as_bytes(), &args].concat()
}

/// Checks a reply's header, and gives its body or its error.
pub fn unframe(reply: &[u8]) -> Result<Vec<u8>> {
    let (header, body) = fuse_out_header::read_from_prefix(reply).unwrap();
    assert_eq!(header.len as usize, reply.len());
    if header.error == 0 {
        return Ok(body.to_vec());
    }
    assert!(body.is_empty() && (-511..0).contains(&header.error));
    Err(Errno::from_raw_os_error(-header.error))
}

pub struct Guest {
    pub session: Session,
    driver: Driver,
}

impl Guest {
    pub fn new(store: &Arc<Store>, caching: Caching) -> Self {
        Self::of(Session::new(store.clone(), caching))
    }

    pub fn of(session: Session) -> Self {
        let driver = Driver::new();
        Self { session, driver }
    }

    /// Sends any bytes, and returns the whole reply.
    pub fn exchange(&mut self, request: &[u8], reply_room: usize) -> Vec<u8> {
        self.driver.send(request, reply_room);
        let chain = self.driver.queue().pop().unwrap();
        let written = self.session.handle(&chain);
        self.driver.queue().complete(chain, written);
        self.driver.receive().unwrap()
    }

    pub fn call(&mut self, opcode: fuse_opcode, node: u64, args: &[&[u8]]) -> Result<Vec<u8>> {
        unframe(&self.exchange(&frame(opcode as u32, node, args), 2 * MIB))
    }

    /// A call whose reply is one struct.
    pub fn ask<T: FromBytes>(
        &mut self,
        opcode: fuse_opcode,
        node: u64,
        args: &[&[u8]],
    ) -> Result<T> {
        Ok(T::read_from_bytes(&self.call(opcode, node, args)?).unwrap())
    }

    /// A request that has no reply.
    pub fn tell(&mut self, opcode: fuse_opcode, node: u64, args: &[&[u8]]) {
        assert_eq!(self.exchange(&frame(opcode as u32, node, args), 64), []);
    }

    /// Offers every feature.
    pub fn init(&mut self) -> fuse_init_out {
        let offer = fuse_init_in {
            major: 7,
            minor: 41,
            flags: !0,
            flags2: !0,
            ..Default::default()
        };
        self.ask(FUSE_INIT, 0, &[offer.as_bytes()]).unwrap()
    }

    pub fn lookup(&mut self, name: &str) -> Result<fuse_entry_out> {
        self.ask(FUSE_LOOKUP, ROOT, &[name.as_bytes(), b"\0"])
    }

    pub fn getattr(&mut self, node: u64) -> Result<fuse_attr> {
        let arg = fuse_getattr_in::default();
        let reply: fuse_attr_out = self.ask(FUSE_GETATTR, node, &[arg.as_bytes()])?;
        Ok(reply.attr)
    }

    /// Makes a regular file in the root.
    pub fn file(&mut self, name: &str, permissions: u32) -> u64 {
        let arg = fuse_mknod_in {
            mode: libc::S_IFREG | permissions,
            ..Default::default()
        };
        let args = [arg.as_bytes(), name.as_bytes(), b"\0"];
        let entry: fuse_entry_out = self.ask(FUSE_MKNOD, ROOT, &args).unwrap();
        entry.nodeid
    }

    pub fn read(&mut self, opcode: fuse_opcode, node: u64, at: u64, len: usize) -> Result<Vec<u8>> {
        let arg = fuse_read_in {
            offset: at,
            size: len as u32,
            ..Default::default()
        };
        self.call(opcode, node, &[arg.as_bytes()])
    }

    pub fn write(&mut self, node: u64, mut arg: fuse_write_in, data: &[u8]) -> Result<u32> {
        arg.size = data.len() as u32;
        let reply: fuse_write_out = self.ask(FUSE_WRITE, node, &[arg.as_bytes(), data])?;
        Ok(reply.size)
    }
}
