//! Whether a place in SQL is inside a quote, a comment or brackets, where no tool's line can begin.

/// What is open at a place.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
enum Open {
    #[default]
    Nothing,
    /// A string or a name, which this character ends.
    Quote(u8),
    /// `E'…'`, in which a backslash escapes.
    Escaped,
    /// A string that this `$tag$` ends.
    Dollars(String),
    /// So many nested comments.
    Comments(usize),
}

/// The state of SQL that is read line by line.
#[derive(Clone, Default)]
pub struct Quoting {
    open: Open,
    brackets: usize,
    /// Whether anything but space and comments has come since the last semicolon outside all brackets.
    pub is_unfinished: bool,
}

/// Where `Quoting::read` stopped, counted in bytes.
pub enum Stop {
    LineEnd,
    /// After a semicolon that ends a statement.
    Semicolon(usize),
    /// At a `]` that closes nothing.
    Bracket(usize),
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

/// The `$tag$` with which a text starts.
fn dollar_tag(text: &[u8]) -> Option<&[u8]> {
    let length = text[1..].iter().take_while(|&&byte| is_word(byte)).count();
    (text.get(length + 1) == Some(&b'$') && !text[1].is_ascii_digit()).then(|| &text[..length + 2])
}

impl Quoting {
    pub fn is_neutral(&self) -> bool {
        self.open == Open::Nothing && self.brackets == 0
    }

    /// Reads a line, or its start.
    pub fn read(&mut self, line: &str) -> Stop {
        let (bytes, mut at) = (line.as_bytes(), 0);
        while at < bytes.len() {
            let rest = &bytes[at..];
            match rest {
                _ if self.open != Open::Nothing => at += self.read_inside(rest),
                [b'-', b'-', ..] => break,
                [b';', ..] if self.brackets == 0 => {
                    self.is_unfinished = false;
                    return Stop::Semicolon(at + 1);
                }
                [b']', ..] if self.brackets == 0 => return Stop::Bracket(at),
                _ => at += self.read_outside(rest),
            }
        }
        Stop::LineEnd
    }

    /// Reads a token, and returns its length.
    fn read_outside(&mut self, rest: &[u8]) -> usize {
        self.is_unfinished |= !rest[0].is_ascii_whitespace() && !rest.starts_with(b"/*");
        let (open, length) = match *rest {
            [b'/', b'*', ..] => (Open::Comments(1), 2),
            [b'e' | b'E', b'\'', ..] => (Open::Escaped, 2),
            [quote @ (b'\'' | b'"'), ..] => (Open::Quote(quote), 1),
            [b'$', ..] => match dollar_tag(rest) {
                Some(tag) => (Open::Dollars(String::from_utf8_lossy(tag).into_owned()), tag.len()),
                None => (Open::Nothing, 1),
            },
            [first, ..] if is_word(first) => {
                (Open::Nothing, rest.iter().take_while(|&&byte| is_word(byte) || byte == b'$').count())
            }
            _ => (Open::Nothing, 1),
        };
        match rest[0] {
            b'(' | b'[' => self.brackets += 1,
            b')' | b']' => self.brackets = self.brackets.saturating_sub(1),
            _ => {}
        }
        self.open = open;
        length
    }

    /// Reads on in a quote or a comment, and returns how far.
    fn read_inside(&mut self, rest: &[u8]) -> usize {
        let (open, length) = match (&self.open, rest) {
            (Open::Escaped, [b'\\', ..] | [b'\'', b'\'', ..]) => return 2,
            (Open::Escaped, [b'\'', ..]) => (Open::Nothing, 1),
            (Open::Quote(quote), [first, ..]) if first == quote => (Open::Nothing, 1),
            (Open::Dollars(tag), _) if rest.starts_with(tag.as_bytes()) => (Open::Nothing, tag.len()),
            (Open::Comments(1), [b'*', b'/', ..]) => (Open::Nothing, 2),
            (Open::Comments(depth), [b'*', b'/', ..]) => (Open::Comments(depth - 1), 2),
            (Open::Comments(depth), [b'/', b'*', ..]) => (Open::Comments(depth + 1), 2),
            _ => return 1,
        };
        self.open = open;
        length
    }
}
