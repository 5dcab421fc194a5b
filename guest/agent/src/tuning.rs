//! Settings that make a guest run better, and that a user's kernel may lack.

use std::fs;
use std::path::Path;

/// A refusal goes to the console, and the user sees it as a warning. It never stops a boot.
pub fn tune(setting: impl AsRef<Path>, value: &str) {
    let setting = setting.as_ref();
    if let Err(cause) = fs::write(setting, value) {
        eprintln!("going on without {} = {value}: {cause}", setting.display());
    }
}
