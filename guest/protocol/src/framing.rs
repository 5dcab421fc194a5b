//! Messages on a byte stream: a 32-bit length, then that many bytes of Borsh.

use std::io::{self, ErrorKind, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

/// Above the 6 MiB that Linux allows a command's arguments and environment.
const MAX_MESSAGE: u32 = 8 << 20;

/// Writes one message. Writers that share a stream take turns.
pub fn send(mut stream: impl Write, message: &impl BorshSerialize) -> io::Result<()> {
    let mut frame = vec![0; 4];
    message.serialize(&mut frame)?;
    let len = check_len(frame.len() - 4)?;
    frame[..4].copy_from_slice(&len.to_le_bytes());
    stream.write_all(&frame)
}

/// Reads one message.
pub fn receive<T: BorshDeserialize>(mut stream: impl Read) -> io::Result<T> {
    let len = u32::deserialize_reader(&mut stream).map_err(|error| match error.kind() {
        ErrorKind::InvalidData => ErrorKind::UnexpectedEof.into(),
        _ => error,
    })?;
    let mut body = vec![0; check_len(len as usize)? as usize];
    stream.read_exact(&mut body)?;
    borsh::from_slice(&body)
}

fn check_len(len: usize) -> io::Result<u32> {
    let fits = u32::try_from(len).ok().filter(|&len| len <= MAX_MESSAGE);
    fits.ok_or_else(|| io::Error::new(ErrorKind::InvalidData, "a message is longer than 8 MiB"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Output, Report, Stream};

    #[test]
    fn messages_come_back_in_order_and_then_the_end() {
        let data = Report::Job(7, Output::Data(Stream::Err, vec![0, 255, 10]));
        let mut wire = Vec::new();
        send(&mut wire, &data).unwrap();
        send(&mut wire, &Report::Done).unwrap();
        let mut wire = &wire[..];
        assert_eq!(receive::<Report>(&mut wire).unwrap(), data);
        assert_eq!(receive::<Report>(&mut wire).unwrap(), Report::Done);
        let end = receive::<Report>(&mut wire).unwrap_err();
        assert_eq!(end.kind(), ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_huge_length_is_refused_before_its_body_is_awaited() {
        let error = receive::<Report>(&[0xff; 4][..]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidData);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_bytes_are_refused_or_mean_exactly_one_message(body in prop::collection::vec(0..5u8, 0..12)) {
            let wire = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
            if let Ok(report) = receive::<Report>(&wire[..]) {
                let mut again = Vec::new();
                send(&mut again, &report).unwrap();
                prop_assert_eq!(again, wire);
            }
        }
    }
}
