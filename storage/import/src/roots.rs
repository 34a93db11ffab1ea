//! A file of roots, one a row.

use std::path::Path;

use hopbound_graph::{Id, Result, Root, Silent};

use crate::allowance::Allowance;
use crate::field::{IdRule, begins_as_number, is_whole, trim};
use crate::text::header::{self, before_id, plain};
use crate::text::{Hints, Sheet};
use crate::{Options, formats};

const NAMES: [&str; 4] = ["root", "roots", "ids", "nodeidx"];

fn id_column(names: &[String]) -> Option<usize> {
    let is_id = |name: &String| before_id(name).is_some_and(|stem| !plain(stem).is_empty());
    header::find(names, &NAMES)
        .or(header::find(names, &header::ID))
        .or(names.iter().position(is_id))
}

/// Reads one root a row, each as [`parse_root`] does, in order and with their repeats. A table has
/// them in its column `id` or `root`, and perhaps their labels in `label`. A file under the `split`
/// folder of an OGB data set has the label that its folder names.
pub fn read_roots(path: &Path) -> Result<Vec<Root>> {
    let hints = Hints {
        options: &Options::default(),
        knows: &|names| id_column(names).is_some(),
        is_list: true,
    };
    let sheet = Sheet::open(path, hints, &Silent)?;
    if !sheet.head.has_header && sheet.layout.width > 1 {
        return Err(sheet.refuse("expected one root a line, or a header with the column `id`"));
    }
    let (id, label) = (id_column(&sheet.head.columns).unwrap_or(0), sheet.column(&["label"]));
    let rule = IdRule::of(sheet.head.sample.iter().map(|row| &*row[id]));
    let (mut roots, split_label) = (Vec::new(), formats::split_label(path));
    let mut allowance = Allowance::of([path]);
    sheet.each_row(|fields| {
        let text = fields[id].text();
        let label = label.map(|at| fields[at].text().into_owned()).or_else(|| split_label.clone());
        allowance.spend(size_of::<Root>() + text.len() + label.as_ref().map_or(0, String::len))?;
        // Among integers, `2x` is a slip, while `alice` can be a vertex of another label.
        let rule = if begins_as_number(&text) && !matches!(Id::parse(&text), Id::Uuid(_)) {
            rule
        } else {
            IdRule::Text
        };
        roots.push(match label.filter(|label| !label.is_empty()) {
            Some(label) => Root { label: Some(label), id: read_id(&text, rule)? },
            None => read_root(&text, rule)?,
        });
        Ok(())
    })?;
    Ok(roots)
}

/// Reads an id or `Label:id`. What follows an apostrophe is an id as it stands, as in an export.
///
/// Whether `wd` in `wd:Q42` is a label only a graph can tell; see [`Root::settle`].
pub fn parse_root(text: &str) -> Result<Root, String> {
    read_root(text, if is_whole(text) { IdRule::Digits } else { IdRule::Text })
}

fn read_id(text: &str, rule: IdRule) -> Result<Id, String> {
    match trim(text).strip_prefix('\'') {
        Some(marked) => Ok(Id::parse(marked)),
        None => rule.parse(text),
    }
}

fn read_root(text: &str, rule: IdRule) -> Result<Root, String> {
    let text = trim(text);
    match text.split_once(':') {
        Some((label, id)) if label.starts_with(char::is_alphabetic) && !id.is_empty() => {
            Ok(Root { label: Some(label.into()), id: Id::parse(id) })
        }
        _ => read_id(text, rule).map(Root::from),
    }
}
