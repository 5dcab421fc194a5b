//! A writer to kill, and a check that what it had completed is there.

use std::fs::File;
use std::path::{self, Path};

use crate::check::same_bytes;
use crate::files;
use crate::noise::Noise;
use crate::sys::Mapping;

/// No divisor of a page, so records share pages and cross them.
const RECORD: usize = 1000;

/// More than any writer lives to fill.
const CAPACITY: usize = 1 << 40;

fn record(number: usize) -> Vec<u8> {
    Noise::new(number as u64).bytes(RECORD)
}

fn offset(number: usize) -> usize {
    (number - 1) * RECORD
}

/// Writes records 1, 2, 3 and so on for ever, and prints the number of each once it is complete.
pub fn write(path: &Path, sync: bool) {
    let file = files::create(path);
    if sync {
        let folder = path::absolute(path)
            .expect("find the file")
            .with_file_name("");
        File::open(folder)
            .and_then(|folder| folder.sync_all())
            .expect("fsync the folder");
    }
    let mapping = Mapping::shared(&file, CAPACITY);
    for number in 1..=CAPACITY / RECORD {
        if number % 2 == 1 {
            // The zeros make room for the next record, as a store cannot extend the file.
            files::write(
                &file,
                offset(number),
                &[record(number), vec![0; RECORD]].concat(),
            );
        } else {
            mapping.store(offset(number), &record(number));
        }
        if sync {
            file.sync_all().expect("fsync");
        }
        println!("{number}");
    }
}

/// Checks records 1 to `count`. Anything may follow them.
pub fn verify(path: &Path, count: usize) {
    let file = File::open(path).expect("open");
    for number in 1..=count {
        let seen = files::read(&file, offset(number), RECORD);
        same_bytes(
            &seen,
            &record(number),
            offset(number),
            format_args!("record {number} of {count}"),
        );
    }
}
