//! Loopback, and the network between the nodes.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use libc::__c_anonymous_ifr_ifru as Setting;
use rustix::net::{AddressFamily, SocketType, socket};

const CARD: &str = "eth0";

/// Of class C, for which the kernel takes a mask of 24 bits by itself.
fn address(node: u32) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, 100, 100 + node as u8)
}

/// `/etc/hosts` in a pod of `nodes`.
pub fn hosts(nodes: u32) -> String {
    let lines = (0..nodes).map(|node| format!("{} n{node}\n", address(node)));
    "127.0.0.1 localhost\n".to_owned() + &lines.collect::<String>()
}

pub fn raise_loopback() -> io::Result<()> {
    raise("lo", 0)
}

pub fn join(node: u32) -> io::Result<()> {
    // A `sockaddr_in` has a port, and then the address.
    let mut sa_data = [0; 14];
    sa_data[2..6].copy_from_slice(&address(node).octets().map(u8::cast_signed));
    let sa_family = libc::AF_INET as libc::sa_family_t;
    let ifru_addr = libc::sockaddr { sa_family, sa_data };
    configure(CARD, libc::SIOCSIFADDR, Setting { ifru_addr })?;
    raise(CARD, libc::IFF_MULTICAST)
}

fn raise(interface: &str, flags: libc::c_int) -> io::Result<()> {
    let ifru_flags = (libc::IFF_UP | flags) as libc::c_short;
    configure(interface, libc::SIOCSIFFLAGS, Setting { ifru_flags })
}

fn configure(interface: &str, request: libc::c_ulong, setting: Setting) -> io::Result<()> {
    let socket = socket(AddressFamily::INET, SocketType::DGRAM, None)?;
    let mut name = interface.bytes().map(u8::cast_signed);
    let argument = libc::ifreq {
        ifr_name: std::array::from_fn(|_| name.next().unwrap_or(0)),
        ifr_ifru: setting,
    };
    // SAFETY: the requests that set something of an interface read one `ifreq`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request, &argument) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
