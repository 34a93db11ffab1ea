//! Splits a workload file into its queries.
//!
//! Names and bounds stand in comments, so the file stays plain Cypher for other tools. A query ends
//! at a semicolon, at the next query's name, or with the file.

use open_cypher::{Span, TokenKind};

use super::syntax::refusal;
use super::{Lowered, refuse};
use crate::Query;
use crate::check::MAX_QUERIES;

const VERSION: &str = "1";
const SETTINGS: [&str; 3] = ["name", "bound", "version"];
/// The most words and signs of a query, and how deep its brackets may lie.
const MAX_TOKENS: usize = 10_000;
const MAX_NESTING: usize = 16;

pub(super) struct Statement {
    /// With just its name and bound.
    pub(super) query: Query,
    pub(super) span: Span,
}

/// A query as far as it has been read.
#[derive(Default)]
struct Draft<'a> {
    name: Option<(&'a str, Span)>,
    bound: Option<(&'a str, Span)>,
    span: Option<Span>,
    tokens: usize,
    nesting: usize,
}

pub(super) fn statements(text: &str) -> Lowered<Vec<Statement>> {
    // What stands above the first comment is a title, unless it has a query's `$root`.
    let lines = text.split_inclusive('\n').take_while(|line| !line.trim_start().starts_with('/'));
    let title = Some(lines.map(str::len).sum())
        .filter(|&end| end < text.len() && !text[..end].contains('$'))
        .unwrap_or(0);
    let lexed = open_cypher::lex(&(" ".repeat(title) + &text[title..]));
    if !lexed.diagnostics.is_empty() {
        return Err(refusal(text, &lexed.diagnostics));
    }
    let (mut found, mut draft) = (Vec::new(), Draft::default());
    for token in lexed.tokens {
        match token.kind {
            TokenKind::LineComment => match setting(&text[token.span.range()], token.span)? {
                Some(("name", name)) => {
                    if draft.span.is_some() || draft.name.is_some() {
                        std::mem::take(&mut draft).finish(&mut found)?;
                    }
                    draft.name = Some((name, token.span));
                }
                Some(("bound", _))
                    if draft.name.is_none() || draft.span.is_some() || draft.bound.is_some() =>
                {
                    return refuse(
                        token.span,
                        "a query has one bound, between its name and its first clause",
                    );
                }
                Some(("bound", bound)) => draft.bound = Some((bound, token.span)),
                Some((_, version)) if version != VERSION => {
                    return refuse(
                        token.span,
                        format!(
                            "this workload is of version {version:?}, and Hopbound reads version {VERSION}"
                        ),
                    );
                }
                _ => {}
            },
            TokenKind::Semicolon => std::mem::take(&mut draft).finish(&mut found)?,
            kind if kind.is_trivia() => {}
            kind => draft.add(kind, token.span)?,
        }
    }
    draft.finish(&mut found)?;
    if found.is_empty() {
        refuse(Span::empty(0), "there is no query in this file")
    } else {
        Ok(found)
    }
}

/// The setting in a comment such as `// bound: 1`. A slip in a bound must not pass for prose; one
/// in a name leaves its query without any.
fn setting(comment: &str, span: Span) -> Lowered<Option<(&'static str, &str)>> {
    let comment = comment.trim_start_matches('/').trim();
    let marked = comment.split_once([':', '=']);
    let Some((key, value)) = marked.or(comment.split_once(' ')) else { return Ok(None) };
    let (key, value) = (key.trim().to_lowercase(), value.trim());
    let is_bound = value.parse::<u8>().is_ok() || value.eq_ignore_ascii_case("none");
    match SETTINGS.into_iter().find(|&known| key == known && marked.is_some()) {
        None if is_bound && key.len() < 10 && strsim::osa_distance(&key, "bound") <= 1 => {
            refuse(span, format!("this is no setting; the nearest is \"bound: {value}\""))
        }
        known => Ok(known.map(|known| (known, value))),
    }
}

impl Draft<'_> {
    fn add(&mut self, kind: TokenKind, span: Span) -> Lowered<()> {
        use TokenKind::{LeftBrace, LeftBracket, LeftParen, RightBrace, RightBracket, RightParen};
        self.span = Some(self.span.map_or(span, |before| before.cover(span)));
        self.tokens += 1;
        match kind {
            LeftParen | LeftBracket | LeftBrace => self.nesting += 1,
            RightParen | RightBracket | RightBrace => self.nesting = self.nesting.saturating_sub(1),
            _ => {}
        }
        if self.tokens > MAX_TOKENS {
            refuse(span, format!("the query has more than {MAX_TOKENS} words and signs"))
        } else if self.nesting > MAX_NESTING {
            refuse(span, format!("brackets lie more than {MAX_NESTING} deep"))
        } else {
            Ok(())
        }
    }

    fn finish(self, found: &mut Vec<Statement>) -> Lowered<()> {
        let (name, place, span) = match (self.name, self.span) {
            (Some((name, place)), Some(span)) => (name, place, span),
            (None, Some(span)) => {
                return refuse(
                    span,
                    "a query needs a name: put a line such as `// name: friends` above it",
                );
            }
            (name, None) => {
                return name.map_or(Ok(()), |stray| refuse(stray.1, "no query follows this"));
            }
        };
        let fits = |c: char| c.is_alphanumeric() || "_-.".contains(c);
        if name.is_empty() || name.starts_with('-') || !name.chars().all(fits) {
            return refuse(place, "a name is one word of letters, digits, `_`, `-` and `.`");
        }
        if found.iter().any(|earlier| earlier.query.name == name) {
            return refuse(place, format!("an earlier query is called {name:?} too"));
        }
        if found.len() == MAX_QUERIES {
            return refuse(place, format!("a workload has at most {MAX_QUERIES} queries"));
        }
        let mut query = Query::new(name, []);
        match self.bound {
            Some((bound, _)) if bound.eq_ignore_ascii_case("none") => query.stays_unbounded = true,
            Some((bound, place)) => {
                query.bound = Some(
                    bound
                        .parse()
                        .or_else(|_| refuse(place, "a bound is 0 to 255 hops, or none"))?,
                );
            }
            None => {}
        }
        found.push(Statement { query, span });
        Ok(())
    }
}
