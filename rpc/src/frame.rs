//! A frame is a 32-bit length and so many bytes of an encoded message.

use std::io;

use hopbound_graph::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most bytes of rows, findings or tasks in one message.
pub const MAX_PAYLOAD: usize = 64 << 20;
/// That, and room for the fields around it.
const MAX_FRAME: usize = MAX_PAYLOAD + 1024;
/// A buffer starts small, since a node keeps thousands of connections.
const FIRST_BUFFER: usize = 512;
/// A buffer that grew past this is given back when its frame is done.
pub(crate) const KEPT_BUFFER: usize = 1 << 20;

/// Appends the frame of `message`, unless it is over the limit.
pub(crate) fn write(message: &impl Serialize, out: &mut Vec<u8>) -> crate::Result<()> {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    codec::encode_into(message, out);
    let len = out.len() - start - 4;
    if len > MAX_FRAME {
        out.truncate(start);
        return Err(crate::Error::TooLarge);
    }
    out[start..start + 4].copy_from_slice(&(len as u32).to_le_bytes());
    Ok(())
}

pub(crate) fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

/// The bytes that have arrived on a connection. It grows as they come, not as a length claims.
#[derive(Default)]
pub(crate) struct Inbox {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl Inbox {
    /// Room to read into. Say how much of it was [`Inbox::filled`].
    pub(crate) fn room(&mut self) -> &mut [u8] {
        let was_full = self.end == self.buffer.len();
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if was_full && (self.buffer.len() < KEPT_BUFFER || self.end == self.buffer.len()) {
            // A large buffer is for one frame, and ends with it.
            let frame = self.claim().ok().flatten().unwrap_or(0);
            let most = frame.max(KEPT_BUFFER).max(self.end + FIRST_BUFFER);
            self.buffer.resize((2 * self.buffer.len()).clamp(FIRST_BUFFER, most), 0);
        }
        &mut self.buffer[self.end..]
    }

    /// Takes note of a read, which is of no bytes when the other side has closed.
    pub(crate) fn filled(&mut self, count: usize) -> io::Result<()> {
        if count == 0 {
            return Err(closed());
        }
        self.end += count;
        Ok(())
    }

    /// Takes bytes that were read elsewhere.
    pub(crate) fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = self.room();
            let count = room.len().min(bytes.len());
            room[..count].copy_from_slice(&bytes[..count]);
            (self.end, bytes) = (self.end + count, &bytes[count..]);
        }
    }

    /// How many bytes are here.
    pub(crate) fn len(&self) -> usize {
        self.end - self.start
    }

    /// The next `len` bytes, if they are all here.
    pub(crate) fn take(&mut self, len: usize) -> Option<&[u8]> {
        let bytes = self.buffer[self.start..self.end].get(..len)?;
        self.start += len;
        Some(bytes)
    }

    /// How many bytes the next frame says that it has, with its length.
    pub(crate) fn claim(&self) -> io::Result<Option<usize>> {
        let Some(&len) = self.buffer[self.start..self.end].first_chunk() else { return Ok(None) };
        match u32::from_le_bytes(len) as usize {
            len @ ..=MAX_FRAME => Ok(Some(4 + len)),
            len => Err(invalid(format!("a frame of {len} bytes is over the limit"))),
        }
    }

    /// The next message, if it is all here.
    pub(crate) fn message<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let Some(frame) = self.claim()?.and_then(|len| self.take(len)) else { return Ok(None) };
        let message = codec::decode::<T, { 2 * MAX_FRAME }>(&frame[4..]);
        if self.buffer.len() > KEPT_BUFFER {
            let buffer = self.buffer[self.start..self.end].to_vec();
            *self = Self { start: 0, end: buffer.len(), buffer };
        }
        message.map(Some).map_err(|error| invalid(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use hopbound_graph::random::Random;

    use super::*;
    use crate::message::{Call, Request};

    fn feed(inbox: &mut Inbox, bytes: &mut &[u8], most: usize) {
        let room = inbox.room();
        let count = room.len().min(bytes.len()).min(most);
        room[..count].copy_from_slice(bytes.split_off(..count).unwrap());
        inbox.filled(count).unwrap();
    }

    #[test]
    fn writes_the_documented_bytes() {
        let mut bytes = Vec::new();
        write(&Call { number: 7, micros: 1000, request: Request::Status }, &mut bytes).unwrap();
        assert_eq!(bytes, [5, 0, 0, 0, 7, 251, 0xe8, 3, 2]);
    }

    #[test]
    fn messages_survive_any_split_of_the_stream() {
        let mut random = Random::new(&[1]);
        let sent: Vec<_> = [0, 3, 600, 5, 3 << 20, 1, 70_000, 2].map(|len| "x".repeat(len)).into();
        let mut stream = Vec::new();
        sent.iter().for_each(|text| write(text, &mut stream).unwrap());
        for most in [50, 5000, 5 << 20] {
            let (mut inbox, mut rest, mut received) =
                (Inbox::default(), &stream[..], Vec::<String>::new());
            while !rest.is_empty() {
                feed(&mut inbox, &mut rest, 1 + random.below(most));
                received.extend(std::iter::from_fn(|| inbox.message().unwrap()));
            }
            assert!(received == sent);
        }
    }

    #[test]
    fn a_large_buffer_goes_with_its_frame() {
        let (mut inbox, mut stream) = (Inbox::default(), Vec::new());
        write(&"x".repeat(5 << 20), &mut stream).unwrap();
        stream.push(1);
        inbox.extend(&stream);
        assert!(inbox.buffer.len() < 6 << 20 && inbox.message::<String>().unwrap().is_some());
        assert_eq!(inbox.buffer, [1]);
    }

    #[test]
    fn the_limit_holds_both_ways() {
        let mut bytes = vec![1];
        assert!(write(&"x".repeat(MAX_FRAME), &mut bytes).is_err() && bytes == [1]);
        let mut inbox = Inbox::default();
        feed(&mut inbox, &mut &[0xff; 4][..], 4);
        assert!(inbox.message::<Call>().is_err());
    }
}
