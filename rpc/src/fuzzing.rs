//! The frame decoder, for the fuzz targets.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::frame::{self, Inbox};
use crate::message::{Call, Reply, Request, Response};

/// The requests in `stream`, up to the first frame that is bad.
pub fn calls(stream: &[u8]) -> Vec<Request> {
    checked::<Call>(stream).into_iter().map(|call| call.request).collect()
}

/// The same for replies.
pub fn replies(stream: &[u8]) -> Vec<Result<Response>> {
    checked::<Reply>(stream).into_iter().map(|reply| reply.outcome).collect()
}

/// Panics unless the messages are the same when the stream is split, and when they are sent on.
fn checked<T: Serialize + DeserializeOwned>(stream: &[u8]) -> Vec<T> {
    let messages = decode(stream, usize::MAX);
    let again = encode(&messages);
    assert_eq!(encode(&decode::<T>(stream, 1 + stream.len() % 13)), again);
    assert_eq!(encode(&decode::<T>(&again, usize::MAX)), again);
    messages
}

fn decode<T: DeserializeOwned>(stream: &[u8], piece: usize) -> Vec<T> {
    let (mut inbox, mut messages) = (Inbox::default(), Vec::new());
    for piece in stream.chunks(piece) {
        inbox.extend(piece);
        while let Some(message) = inbox.message().transpose() {
            let Ok(message) = message else { return messages };
            messages.push(message);
        }
    }
    messages
}

fn encode(messages: &[impl Serialize]) -> Vec<u8> {
    let mut stream = Vec::new();
    messages.iter().for_each(|message| frame::write(message, &mut stream).expect("it has fitted"));
    stream
}
