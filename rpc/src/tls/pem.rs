//! PEM files, which people join with `cat`. No block is passed over without a word.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustls::pki_types::pem::{Error, PemObject};

use super::fault;
use crate::Result;

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const LINE_WIDTH: usize = 64;

/// Each `what` in a file, which has at least one. Blocks of other kinds can be among them.
pub(crate) fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>> {
    let bytes = std::fs::read(path)
        .map_err(|cause| fault(path, format!("cannot read the {what}: {cause}")))?;
    // The library sees a block only where it begins a line. One that follows a file without a last
    // newline, or a byte-order mark, does not.
    let text = String::from_utf8_lossy(&bytes);
    let blocks = Vec::from_iter(text.split(BEGIN).skip(1));
    let mut found = Vec::new();
    for (number, block) in (1..).zip(&blocks) {
        match T::from_pem_slice(format!("{BEGIN}{block}").as_bytes()) {
            Ok(item) => found.push(item),
            Err(Error::NoItemsFound) => {}
            Err(_) => {
                return Err(fault(path, format!("its block {number} is damaged or cut short")));
            }
        }
    }
    if found.is_empty() {
        Err(fault(path, format!("it has no {what} in PEM form")))
    } else if text.matches(END).count() > blocks.len() {
        Err(fault(path, "one of its blocks has lost its BEGIN line"))
    } else if bytes.iter().any(|&byte| byte < b'\t') {
        Err(fault(path, "a part of it is not PEM, but binary or UTF-16"))
    } else {
        Ok(found)
    }
}

/// The block for `der`, whose `label` is such as `X509 CRL`.
pub(super) fn encode_pem(label: &str, der: &[u8]) -> String {
    let lines = der.chunks(LINE_WIDTH / 4 * 3).map(|bytes| BASE64_STANDARD.encode(bytes) + "\n");
    format!("{BEGIN}{label}-----\n{}{END}{label}-----\n", String::from_iter(lines))
}
