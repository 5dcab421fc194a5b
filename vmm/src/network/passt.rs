//! passt, which turns one node's frames into socket calls of an ordinary user.

use std::fs;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use cxlpod_protocol::network::{GATEWAY, NAME_SERVER, address};

use super::uplink;
use crate::base::error::{Context, Error, Result};
use crate::job::socket::Connection;
use crate::link::qemu::Helper;

const START_TIMEOUT: Duration = Duration::from_secs(30);

/// passt copies the interface that has the default route. Without one, the host's loopback is all
/// that a node can reach, and that has no Ethernet address.
const OFFLINE: &[&str] = &["--interface", "lo", "--mac-addr", "02:00:00:00:00:01"];

/// Returns when it answers. It ends by itself once the socket is closed.
pub(super) fn start(node: usize) -> Result<(Helper, Connection)> {
    if let Some(advice) = cxlpod_images::advice_if_missing("passt") {
        return Err(Error::Host(format!("--network user needs passt; {advice}")));
    }
    let (ours, theirs) = UnixStream::pair().during("make a socket")?;
    let (mut complaints, stderr) = io::pipe().during("make a pipe")?;
    let mut command = Command::new("passt");
    command
        .args(["--foreground", "--quiet", "--ipv4-only", "--no-dhcp"])
        .args(["--fd", &theirs.as_raw_fd().to_string()])
        .args([
            "--address",
            &address(node as u32).to_string(),
            "--netmask",
            "24",
        ])
        .args(["--gateway", &GATEWAY.to_string()])
        .args(["--dns-forward", &NAME_SERVER.to_string()])
        .args(if is_offline() { OFFLINE } else { &[] })
        .stdout(Stdio::null())
        .stderr(stderr);
    let process = Helper::start_with(command, vec![theirs.into()], None)?;
    if let Err(cause) = ask_for_gateway(&ours, node) {
        drop(process);
        let mut said = String::new();
        let _ = complaints.read_to_string(&mut said);
        let said = said
            .trim()
            .lines()
            .last()
            .map_or(cause.to_string(), str::to_owned);
        return Err(Error::Host(format!(
            "passt, which --network user needs, did not start: {said}"
        )));
    }
    // passt must neither block nor die on what it says later.
    std::thread::spawn(move || io::copy(&mut complaints, &mut io::sink()));
    Ok((process, ours.into()))
}

fn is_offline() -> bool {
    let is_default = |route: &str| route.split_whitespace().nth(1) == Some("00000000");
    fs::read_to_string("/proc/net/route").is_ok_and(|routes| !routes.lines().any(is_default))
}

/// Sends an ARP request, and waits for the reply.
fn ask_for_gateway(socket: &UnixStream, node: usize) -> io::Result<()> {
    const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 0];
    const ARP_REQUEST_FOR_IPV4: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    let [from, wanted] = [address(node as u32), GATEWAY].map(|it| it.octets());
    let parts: [&[u8]; 7] = [
        &[0xff; 6],
        &SENDER,
        &ARP_REQUEST_FOR_IPV4,
        &SENDER,
        &from,
        &[0; 6],
        &wanted,
    ];
    uplink::write(socket, &parts.concat())?;
    socket.set_read_timeout(Some(START_TIMEOUT))?;
    uplink::read(socket)?;
    socket.set_read_timeout(None)
}
