//! Touching a physical address, whatever the kernel thinks is there.

use crate::sys::Mapping;
use crate::{PAGE, files};

/// Stores `text` at the start of a page, or else prints the first line there.
pub fn touch(address: &str, text: Option<&str>) {
    let address = usize::from_str_radix(address, 16).expect("an address in hex");
    let page = Mapping::shared_page(&files::open("/dev/mem"), address);
    match text {
        Some(text) => page.store(0, text.as_bytes()),
        None => {
            let bytes = page.load(0, PAGE);
            println!(
                "{}",
                String::from_utf8_lossy(&bytes)
                    .lines()
                    .next()
                    .unwrap_or_default()
            );
        }
    }
}
