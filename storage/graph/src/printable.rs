//! Text from outside, made safe to show.

use std::borrow::Cow;

/// Whether `character` steers a terminal, breaks a line, or changes the order of the text around it.
pub fn is_unprintable(character: char) -> bool {
    let is_separator = matches!(character, '\u{2028}' | '\u{2029}');
    // Unicode's property Bidi_Control.
    let is_bidi = matches!(
        character,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    character.is_control() || is_separator || is_bidi
}

/// Spells such characters out, as in `\n` and `\u{1b}`. To do so twice changes nothing more.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    let spell = |c: char| if is_unprintable(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_steer_the_terminal_and_scripts_stay_as_they_are() {
        assert_eq!(printable("a\u{1b}[2J\né\u{202e} \\"), "a\\u{1b}[2J\\né\\u{202e} \\");
        let joined = "שלום می\u{200c}روم 👩\u{200d}💻";
        assert_eq!(printable(joined), joined);
    }
}
