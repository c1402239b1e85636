//! Lays a policy file out. Only the white space between tokens changes, so the meaning cannot.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashSet;
use radgate_source::{Diagnostic, Encoding, Loader, Source, decode};

use crate::lexer::{Kind, Lexer, Token};
use crate::parser::parse_file;
use crate::syntax::{Declaration, Statement, each_statement};

const INDENT: &[u8] = b"    ";

/// Formats the bytes of a file that messages call `name`, keeping its encoding and line ends.
pub fn format(name: &str, saved: &[u8]) -> Result<Vec<u8>, Vec<Diagnostic>> {
    let refusal = |cause: &dyn std::fmt::Display| {
        vec![Diagnostic::without_place(format!(
            "cannot format `{name}`: {cause}"
        ))]
    };
    let text = decode(saved.to_vec()).map_err(|cause| refusal(&cause))?;
    let source = Source::new(name, name.into(), text);
    let loader = Loader::new(Path::new("."));
    let declarations = parse_file(&source, &loader);
    if loader.error_count() > 0 {
        return Err(loader.take_diagnostics());
    }
    let laid_out = Printer::new(&source, &declarations).print();
    let formatted = Encoding::of(saved).encode(&laid_out);
    // The encoding is guessed from the first bytes, and those may have moved.
    if decode(formatted.clone()).ok() != Some(laid_out) {
        return Err(refusal(
            &"it would not read back the same; save it as UTF-8",
        ));
    }
    Ok(formatted)
}

/// What goes before a token.
#[derive(Clone, Copy, PartialEq)]
enum Gap {
    Nothing,
    Space,
    /// A line break inside a statement.
    Continuation,
    Line,
    BlankLine,
}

struct Printer<'a> {
    source: &'a Arc<Source>,
    /// The offsets of the tokens that begin a statement or an item.
    starts: HashSet<usize>,
    /// The offsets of the values of statements such as `module`, `print` and `return`.
    arguments: HashSet<usize>,
    /// The offsets at which edits and lists of actions begin.
    edits: HashSet<usize>,
    output: Vec<u8>,
    depth: usize,
    brackets: usize,
    /// How many tokens of the current declaration have been written.
    declared: usize,
    before_items: bool,
    /// Inside an edit block that was written on one line, and stays so.
    one_line: bool,
}

impl<'a> Printer<'a> {
    fn new(source: &'a Arc<Source>, declarations: &[Declaration]) -> Self {
        let mut printer = Self {
            source,
            starts: HashSet::default(),
            arguments: HashSet::default(),
            edits: HashSet::default(),
            output: Vec::with_capacity(source.bytes.len()),
            depth: 0,
            brackets: 0,
            declared: 0,
            before_items: false,
            one_line: false,
        };
        for declaration in declarations {
            if let Declaration::Policy { body, .. } = declaration {
                each_statement(body, &mut |statement| printer.note(statement));
            }
        }
        printer
    }

    fn note(&mut self, statement: &Statement) {
        match statement {
            Statement::If { arms, .. } => self.starts.insert(arms[0].keyword.span.start),
            Statement::Call(_)
            | Statement::Code(_)
            | Statement::BestCode(_)
            | Statement::Copy(_)
            | Statement::Block { .. }
            | Statement::Foreach { .. }
            | Statement::Break(_)
            | Statement::EndSection(_) => self.starts.insert(statement.span().start),
            Statement::WithActions {
                opening, written, ..
            } => {
                self.starts
                    .extend(written.iter().map(|(code, _)| code.span.start));
                self.edits.insert(opening.span.start)
            }
            Statement::Module(value)
            | Statement::ModuleAs(value, _)
            | Statement::Print(value)
            | Statement::Expand(value)
            | Statement::FindGroups(value)
            | Statement::Return(value) => self.arguments.insert(value.span.start),
            Statement::Edit(edit) => {
                let items = edit.items.iter().map(|item| item.attribute.span.start);
                self.starts.extend(items.chain([edit.head.start]));
                self.edits.insert(edit.head.start)
            }
        };
    }

    fn print(mut self) -> Vec<u8> {
        let mut lexer = Lexer::new(&self.source.bytes);
        let mut previous: Option<Token> = None;
        // Comments at the ends of lines do not count for this one.
        let mut above = Kind::End;
        loop {
            let token = lexer.next_token();
            if token.kind == Kind::End {
                self.output.extend(previous.map(|_| b'\n'));
                return self.output;
            }
            let gap = match &previous {
                Some(previous) => self.gap(previous, above, &token, &lexer),
                None => Gap::Nothing,
            };
            if token.kind != Kind::Comment || gap != Gap::Space {
                above = token.kind;
            }
            self.write(gap, &token, &lexer);
            previous = Some(token);
        }
    }

    fn gap(&self, previous: &Token, above: Kind, token: &Token, ahead: &Lexer) -> Gap {
        let line = self.line(token);
        let breaks = line - self.line(previous);
        let new_line = match above {
            Kind::Symbol("{") => Gap::Line,
            Kind::Symbol("}") if self.depth == 0 => Gap::BlankLine,
            _ if breaks > 1 => Gap::BlankLine,
            _ => Gap::Line,
        };
        // A comment that silences a lint is for one line, which must not be split.
        let stays =
            self.one_line || (breaks == 0 && self.source.allowances().has_comment_for(line));
        let is_connective = |kind| matches!(kind, Kind::Symbol("&&" | "||"));
        match (previous.kind, token.kind) {
            (_, Kind::Comment) if breaks == 0 => Gap::Space,
            (_, Kind::Comment) if self.brackets > 0 => Gap::Continuation,
            (_, Kind::Comment) => new_line,
            (_, Kind::Symbol("}")) if stays => Gap::Space,
            (_, Kind::Symbol("}")) => Gap::Line,
            _ if self.begins_a_line(token, ahead) => {
                if stays {
                    Gap::Space
                } else {
                    new_line
                }
            }
            (Kind::Comment, Kind::Symbol("{")) => Gap::Line,
            (Kind::Comment, _) if self.text(token).eq_ignore_ascii_case(b"else") => Gap::Line,
            (Kind::Comment, _) => Gap::Continuation,
            (left, right) if breaks > 0 && (is_connective(left) || is_connective(right)) => {
                Gap::Continuation
            }
            (Kind::Symbol("(" | "!"), _) | (_, Kind::Symbol(")" | ",")) => Gap::Nothing,
            (_, Kind::Symbol("(")) if next(ahead).kind == Kind::Symbol(")") => Gap::Nothing,
            _ => Gap::Space,
        }
    }

    fn begins_a_line(&self, token: &Token, ahead: &Lexer) -> bool {
        if self.depth == 0 {
            // A declaration is a keyword and one more token, and then perhaps a block.
            return token.kind == Kind::Word && self.declared.is_multiple_of(2);
        }
        self.starts.contains(&token.span.start) || self.arguments.contains(&next(ahead).span.start)
    }

    fn write(&mut self, gap: Gap, token: &Token, ahead: &Lexer) {
        if token.kind == Kind::Symbol("}") {
            self.depth -= 1;
            self.one_line = false;
        }
        match gap {
            Gap::Nothing => {}
            Gap::Space => self.output.push(b' '),
            Gap::Continuation => self.break_line(b"\n", self.depth + self.brackets.max(1)),
            Gap::Line => self.break_line(b"\n", self.depth),
            Gap::BlankLine => self.break_line(b"\n\n", self.depth),
        }
        self.output.extend_from_slice(self.text(token));
        self.before_items |= self.edits.contains(&token.span.start);
        match token.kind {
            Kind::Symbol("{") => {
                self.depth += 1;
                self.one_line =
                    std::mem::take(&mut self.before_items) && self.closes_on_its_line(token, ahead);
            }
            Kind::Symbol("(") => self.brackets += 1,
            Kind::Symbol(")") => self.brackets -= 1,
            Kind::Word | Kind::String if self.depth == 0 => self.declared += 1,
            _ => {}
        }
    }

    fn closes_on_its_line(&self, opening: &Token, ahead: &Lexer) -> bool {
        let mut ahead = ahead.clone();
        loop {
            let token = ahead.next_token();
            if matches!(token.kind, Kind::Symbol("}") | Kind::End) {
                return self.line(&token) == self.line(opening);
            }
        }
    }

    fn break_line(&mut self, breaks: &[u8], indents: usize) {
        self.output.extend_from_slice(breaks);
        self.output.extend(INDENT.repeat(indents));
    }

    fn text(&self, token: &Token) -> &'a [u8] {
        &self.source.bytes[token.span.clone()]
    }

    fn line(&self, token: &Token) -> u32 {
        self.source.place(token.span.start).line
    }
}

fn next(ahead: &Lexer) -> Token {
    ahead.clone().next_skipping_comments()
}

/// The text of each token of a saved file, comments included. Formatting leaves it as it is.
pub fn tokens(saved: &[u8]) -> Option<Vec<Vec<u8>>> {
    let text = decode(saved.to_vec()).ok()?;
    let mut lexer = Lexer::new(&text);
    let all = std::iter::repeat_with(|| lexer.next_token());
    let all = all.take_while(|token| token.kind != Kind::End);
    Some(all.map(|token| text[token.span].to_vec()).collect())
}
