//! Downloads from a local stand-in for kernel.org.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::{fs, thread};

use sha2::{Digest, Sha256};

use crate::job::Job;
use crate::{Cache, Error, download};

const TARBALL: &str = "the source of Linux 6.12.10";

/// A checksum file in which 6.12.10 is the newest 6.12 release, though not the
/// last in name order.
fn sums() -> String {
    let (right, wrong) = (format!("{:x}", Sha256::digest(TARBALL)), "f".repeat(64));
    format!(
        "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n\
         {wrong}  ChangeLog-6.12.11\n\
         {wrong}  linux-6.12.10.tar.gz\n\
         {right}  linux-6.12.10.tar.xz\n\
         {wrong}  linux-6.12.9.tar.xz\n\
         {wrong}  linux-6.12.tar.xz\n\
         {wrong}  linux-6.120.tar.xz\n\
         {wrong}  linux-6.13.20.tar.xz\n\
         {wrong}  patch-6.12.11.xz\n\
         -----BEGIN PGP SIGNATURE-----\n"
    )
}

fn response(length: usize, body: &str) -> String {
    format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{body}")
}

fn whole(body: &str) -> String {
    response(body.len(), body)
}

/// Downloads into a fresh cache from a server with these two responses.
fn download(sums: String, tarball: String) -> Result<String, Error> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for (file, response) in [("sha256sums.asc", sums), ("linux-6.12.10.tar.xz", tarball)] {
            let (mut client, _) = listener.accept().unwrap();
            let lines = BufReader::new(&client).lines().map(Result::unwrap);
            let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            assert_eq!(request[0], format!("GET /{file} HTTP/1.1"));
            client.write_all(response.as_bytes()).unwrap();
        }
    });

    let folder = tempfile::tempdir().unwrap();
    let cache = Cache::at(folder.path()).unwrap();
    let entry = cache.join("linux.tar.xz");
    let outcome = Job::ensure(&cache, "download", &entry, |job| {
        download::newest(job, &site)
    });
    assert_eq!(entry.exists(), outcome.is_ok());
    outcome.map(|()| fs::read_to_string(entry).unwrap())
}

#[track_caller]
fn assert_refused(outcome: Result<String, Error>, reason: &str) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(reason), "{message}");
    assert!(message.contains("--source TARBALL"), "{message}");
}

#[test]
fn the_newest_release_is_downloaded() {
    assert_eq!(download(whole(&sums()), whole(TARBALL)).unwrap(), TARBALL);
}

#[test]
fn a_corrupt_tarball_is_refused() {
    let outcome = download(whole(&sums()), whole(&TARBALL.to_uppercase()));
    assert_refused(outcome, "but the published one is");
}

#[test]
fn a_truncated_tarball_is_refused() {
    let outcome = download(whole(&sums()), response(TARBALL.len(), &TARBALL[..9]));
    assert_refused(outcome, "curl: (18)");
}

#[test]
fn a_tarball_without_a_checksum_is_refused() {
    let sums = sums().replace("linux-6.12.", "linux-6.11.");
    assert_refused(
        download(whole(&sums), whole(TARBALL)),
        "lists no Linux 6.12 tarball",
    );
}

#[test]
fn a_missing_tarball_is_reported() {
    let missing = "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n";
    assert_refused(download(whole(&sums()), missing.into()), "error: 404");
}
