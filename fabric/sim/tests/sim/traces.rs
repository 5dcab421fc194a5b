//! A trace reads the same however it was saved.

use std::io::{self, Read, Write};

use cxlpod_sim::{Access, Config, Error, Trace};
use flate2::{Compression, write::GzEncoder};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

pub const CLEAN: &str = "host,core,op,address,gap\n0,1,R,0xfF40,12\n3,2,W,4096,0\n";

pub fn parse(source: impl Read) -> Result<Vec<Access>, Error> {
    Trace::new(source, &Config::default())?.collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

/// Gives one byte at a time, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(1).read(buffer)
    }
}

#[test]
fn every_form_gives_the_same_accesses() {
    let access = |host, core, write, address, gap| Access {
        host,
        core,
        write,
        address,
        gap,
    };
    let expected = [access(0, 1, false, 0xff40, 12), access(3, 2, true, 4096, 0)];
    let texts = [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        CLEAN.to_uppercase(),
        CLEAN.to_lowercase(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",,\n,,,,,,\n\n# a note, too\n#note\n"),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace(",12", ",12.0"),
        CLEAN.replace("\n3", "\nhost,core,op,address,gap\n3"),
        format!("\"{}", CLEAN.replace(',', "\",\"").replace('\n', "\"\n\"")),
        format!(
            "Größe, by host, core, op 🙂;;\n\n{}",
            CLEAN.replace(',', ";")
        ),
        "note,gap,address,op,core,host\n\"a, b\",12,65344,read,1,0\n,0,4096,Write,2,3".to_owned(),
        "host,core,note,op,address,gap,more\n0,1, \"a, b\",R,65344,12,5\" disk\n3,2,=\"c,\",W,4096,0".to_owned(),
    ];
    for text in texts
        .into_iter()
        .flat_map(|text| [format!("\u{feff}{text}"), text])
    {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for plain in [
            text.clone().into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            let (first, second) = plain.split_at(31);
            let skippable = vec![0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9];
            let zstd = [skippable, zstd(first), zstd(second)].concat();
            for file in [[gzip(first), gzip(second)].concat(), zstd, plain] {
                assert_eq!(parse(&file[..]).unwrap(), expected, "{text:?}");
                assert_eq!(parse(Trickle(&file)).unwrap(), expected, "{text:?}");
            }
        }
    }
}

#[test]
fn a_trace_is_read_only_as_far_as_it_is_used() {
    let endless = CLEAN.as_bytes().chain(io::repeat(b'\n'));
    let trace = Trace::new(endless, &Config::default()).unwrap();
    assert_eq!(trace.take(2).flatten().count(), 2);
}
