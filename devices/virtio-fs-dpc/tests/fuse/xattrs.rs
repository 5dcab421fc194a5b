//! Who sees ACLs and `trusted.*` attributes.

use std::mem::offset_of;

use cxlpod_store::{Errno, Result};
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session};
use fuse_abi::os::{fuse_opcode::*, *};
use zerocopy::IntoBytes;

use crate::guest::{Guest, UID, frame, store, unframe};

const ACL: &[u8] = b"system.posix_acl_access\0";
const TRUSTED: &[u8] = b"trusted.k\0";

fn set(guest: &mut Guest, file: u64, name: &[u8]) -> Result<Vec<u8>> {
    guest.call(FUSE_SETXATTR, file, &[[1u32, 0].as_bytes(), name, b"v"])
}

fn list(guest: &mut Guest, file: u64, uid: u32, padding: u32) -> Vec<u8> {
    let mut request = frame(FUSE_LISTXATTR as u32, file, &[[100, padding].as_bytes()]);
    request[offset_of!(fuse_in_header, uid)..][..4].copy_from_slice(uid.as_bytes());
    unframe(&guest.exchange(&request, 4096)).unwrap()
}

/// A client that enforces ACLs, a stock one, and a file that both know.
fn clients(test: fn(&mut Guest, &mut Guest, u64)) {
    let (_dir, store) = store();
    let mut ours = Guest::of(Session::new(store.clone(), Caching::Off).with_acls());
    let mut stock = Guest::new(&store, Caching::Off);
    let file = ours.file("file", 0o644);
    stock.lookup("file").unwrap();
    test(&mut ours, &mut stock, file);
}

#[test]
fn only_a_client_that_enforces_acls_has_them() {
    clients(|ours, stock, file| {
        assert_eq!(ours.getattr(file).unwrap().flags, 0);
        set(ours, file, ACL).unwrap();
        let get = [[100u32, 0].as_bytes(), ACL];
        assert_eq!(ours.call(FUSE_GETXATTR, file, &get).unwrap(), b"v");
        assert_eq!(list(ours, file, UID, 0), ACL);
        assert_eq!(ours.lookup("file").unwrap().attr.flags, 1 << 16);

        let refused = Err(Errno::OPNOTSUPP);
        assert_eq!(set(stock, file, ACL), refused);
        assert_eq!(stock.call(FUSE_GETXATTR, file, &get), refused);
        assert_eq!(stock.call(FUSE_REMOVEXATTR, file, &[ACL]), refused);
        assert_eq!(list(stock, file, 0, 1), b"");
        assert_eq!(stock.getattr(file).unwrap().flags, 0);
    });
}

#[test]
fn only_an_administrator_is_told_of_trusted_names() {
    clients(|ours, stock, file| {
        set(ours, file, TRUSTED).unwrap();
        assert_eq!(list(ours, file, UID, 1), TRUSTED);
        assert_eq!(list(ours, file, 0, 0), b"");
        assert_eq!(list(stock, file, 0, 0), TRUSTED);
        assert_eq!(list(stock, file, UID, 1), b"");
    });
}
