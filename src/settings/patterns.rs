//! Lists of function names with wildcards, as `cqa.trusted_functions` holds them.

/// Splits a list, unless it is malformed, folding and unquoting its names as SQL does. A part that is
/// `None` stands for `*`.
pub fn parse(list: &str) -> Option<Vec<Vec<Option<String>>>> {
    let (mut patterns, mut parts, mut part) = (Vec::new(), Vec::new(), Some(String::new()));
    let (mut quoted, mut previous) = (false, ' ');
    for c in list.chars().chain([',']) {
        match c {
            '"' => {
                quoted = !quoted;
                part.iter_mut().filter(|_| quoted && previous == '"').for_each(|part| part.push('"'));
            }
            _ if quoted => part.iter_mut().for_each(|part| part.push(c)),
            '.' | ',' => {
                parts.push(part.replace(String::new()));
                if c == ',' {
                    patterns.push(std::mem::take(&mut parts));
                }
            }
            '*' if part.as_deref() == Some("") => part = None,
            '(' | ')' | '\'' | ';' => return None,
            _ if c.is_ascii_whitespace() => {}
            _ => part.get_or_insert_with(|| "*".into()).push(c.to_ascii_lowercase()),
        }
        previous = c;
    }
    (!quoted && patterns.iter().all(|parts| parts.len() <= 2)).then_some(patterns)
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_folded_and_unquoted() {
        let name = |name: &str| Some(name.to_owned());
        let expected = vec![
            vec![name("f")],
            vec![name("My \"S\""), name("g.,*")],
            vec![name("lib"), None],
            vec![name("*x")],
        ];
        assert_eq!(super::parse(r#" F, "My ""S"""."g.,*" ,lib.*, *x"#), Some(expected));
        assert_eq!(["f(int)", "\"a, f", "a.b.c"].map(super::parse), [None, None, None]);
    }
}
