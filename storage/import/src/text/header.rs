//! What the names in a header say of their columns.

use crate::field::Kind;

const FROM: [&str; 6] = ["from", "source", "src", "start", "head", "subject"];
const TO: [&str; 8] = ["to", "target", "dst", "dest", "destination", "end", "tail", "object"];
/// What may follow the name of an end, as in `FromNodeId`.
const SUFFIXES: [&str; 6] = ["", "id", "node", "nodeid", "vertex", "vertexid"];
pub(crate) const ID: [&str; 5] = ["id", "nodeid", "vertexid", "node", "vertex"];
pub(crate) const TYPE: [&str; 6] =
    ["type", "edgetype", "relation", "relationship", "reltype", "predicate"];

/// A name in lower case with only its letters and digits, so that `From ID` is `from_id`.
pub(crate) fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The column that has the earliest of `names`, which are plain.
pub(crate) fn find(columns: &[String], names: &[&str]) -> Option<usize> {
    let columns: Vec<_> = columns.iter().map(|column| plain(column)).collect();
    names.iter().find_map(|name| columns.iter().position(|column| column == name))
}

/// What stands before the `id` of a name such as `Person.id`, `order_id` or `PostId`.
pub(crate) fn before_id(name: &str) -> Option<&str> {
    let (stem, id) = name.split_at_checked(name.len().checked_sub(2)?)?;
    let is_apart = stem.ends_with(['.', '_', ' ', '-'])
        || (id.starts_with('I')
            && stem.ends_with(|last: char| last.is_lowercase() || last.is_numeric()));
    (id.eq_ignore_ascii_case("id") && is_apart).then(|| stem.trim_end_matches(['.', '_', ' ', '-']))
}

/// The columns of an edge's ends, if their names give them away.
pub(crate) fn ends(columns: &[String]) -> Option<[usize; 2]> {
    let marked =
        |mark: fn(&Role<'_>) -> bool| columns.iter().position(|name| mark(&Role::of(name)));
    let names = Vec::from_iter(columns.iter().map(|column| plain(column)));
    let named = |stems: &[&str]| {
        let mut wanted = stems.iter().flat_map(|stem| SUFFIXES.map(|suffix| (stem, Some(suffix))));
        wanted.find_map(|(stem, suffix)| {
            names.iter().position(|name| name.strip_prefix(stem) == suffix)
        })
    };
    let from = marked(|role| matches!(role, Role::From(_))).or_else(|| named(&FROM))?;
    let to = marked(|role| matches!(role, Role::To(_))).or_else(|| named(&TO))?;
    Some([from, to]).filter(|_| from != to)
}

/// What a column is for, as `neo4j-admin` headers mark it. Ids may name their label.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role<'a> {
    /// With the name that the id has as a property.
    Id(Option<&'a str>, &'a str),
    From(Option<&'a str>),
    To(Option<&'a str>),
    Label,
    Type,
    Ignored,
    Property(&'a str, Option<Kind>),
}

impl<'a> Role<'a> {
    pub(crate) fn of(column: &'a str) -> Self {
        let settled = column
            .split_once('{')
            .filter(|_| column.ends_with('}'))
            .map_or(column, |parts| parts.0);
        let (settled, label) =
            match settled.strip_suffix(')').and_then(|rest| rest.rsplit_once('(')) {
                Some((settled, label)) => {
                    (settled, Some(label.trim()).filter(|label| !label.is_empty()))
                }
                None => (settled, None),
            };
        let Some((name, mark)) = settled.rsplit_once(':') else {
            return if column.is_empty() { Self::Ignored } else { Self::Property(column, None) };
        };
        match (&*mark.trim().to_ascii_uppercase(), Kind::named(mark.trim())) {
            ("ID", _) => Self::Id(label, name.trim()),
            ("START_ID", _) => Self::From(label),
            ("END_ID", _) => Self::To(label),
            ("LABEL", _) => Self::Label,
            ("TYPE", _) => Self::Type,
            ("IGNORE", _) => Self::Ignored,
            (_, Some(kind)) if !name.is_empty() => Self::Property(name.trim(), Some(kind)),
            _ => Self::Property(column, None),
        }
    }

    /// Whether this marks the id of a vertex or of an edge's end.
    pub(crate) fn is_key(self) -> bool {
        matches!(self, Self::Id(..) | Self::From(_) | Self::To(_))
    }
}
