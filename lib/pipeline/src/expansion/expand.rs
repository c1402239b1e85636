use radgate_radius::text::{Append, append_hex};
use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, DataType, Pair, known, md5};
use sha1::Sha1;
use sha2::{Digest, Sha256};

use super::{Form, Function, Part, Pick, Piece, Query, Text, calculate};
use crate::{Reference, Scope, windows_name};

pub(super) struct Expander<'s, 't> {
    scope: Scope<'s>,
    pub(super) saw_secret: bool,
    /// The first query that was needed and has no answer yet.
    pub(super) unanswered: Option<&'t Query>,
}

impl<'s, 't> Expander<'s, 't> {
    pub(super) fn new(scope: Scope<'s>) -> Self {
        Self {
            scope,
            saw_secret: false,
            unanswered: None,
        }
    }

    pub(super) fn parts(&mut self, parts: &'t [Part], out: &mut Text) {
        for part in parts {
            self.part(part, out);
        }
    }

    pub(super) fn pieces(&mut self, parts: &'t [Part]) -> Vec<Piece> {
        let mut pieces = Vec::with_capacity(parts.len());
        for part in parts {
            let saw_secret_before = std::mem::take(&mut self.saw_secret);
            let mut text = Text::new();
            self.part(part, &mut text);
            pieces.push(Piece {
                text,
                substituted: !matches!(part, Part::Literal(_)),
                secret: self.saw_secret,
            });
            self.saw_secret |= saw_secret_before;
        }
        pieces
    }

    fn part(&mut self, part: &'t Part, out: &mut Text) {
        let request = self.scope.request;
        let start = out.len();
        match part {
            Part::Literal(text) => out.append_bytes(text),
            Part::Attribute(reference, pick, form) => {
                self.attribute(reference, *pick, *form, out);
            }
            Part::AttributeOr(reference, placeholder) => match reference.first(self.scope) {
                Some(pair) => self.value(&reference.attribute, &pair, Form::Text, out),
                None => out.append_bytes(placeholder.as_bytes()),
            },
            Part::Capture(group) => {
                self.saw_secret |= request.captures.is_secret();
                out.append_bytes(request.captures.group(*group));
            }
            Part::Length(inner) => {
                self.part(inner, out);
                let length = out.drain(start..).len();
                if length > 0 {
                    out.append_number(length as u64);
                }
            }
            Part::Default(first, otherwise) => {
                self.part(first, out);
                if out.len() == start {
                    self.parts(otherwise, out);
                }
            }
            Part::Function(function, parts) => self.function(*function, parts, out),
            Part::Query(query) => match request.answers.get(query) {
                Some(answer) => {
                    self.saw_secret |= answer.secret;
                    out.append_bytes(&answer.text);
                }
                None => {
                    // The queries inside this one come first.
                    self.parts(&query.parts, &mut Text::new());
                    self.unanswered.get_or_insert(query);
                }
            },
            Part::ClientField(name) => {
                let labels = request.client_labels.as_deref();
                let value = labels.and_then(|labels| labels.field(name));
                out.append_bytes(value.unwrap_or_default().as_bytes());
            }
            Part::Time(format) => {
                let local = request.time.to_zoned_datetime(local_zone().clone());
                out.append_display(local.strftime(format));
            }
            Part::PacketIdentifier => out.append_number(request.identifier.into()),
            Part::RequestDump => self.dump_request(out),
        }
    }

    fn attribute(&mut self, reference: &Reference, pick: Pick, form: Form, out: &mut Text) {
        let (scope, attribute) = (self.scope, &reference.attribute);
        let chosen = match pick {
            Pick::First => reference.first(scope),
            Pick::Index(index) => reference.all(scope).nth(index),
            Pick::Count => return out.append_number(reference.all(scope).count() as u64),
            Pick::Last => reference.all(scope).last(),
            Pick::All(separator) => {
                for (index, pair) in reference.all(scope).enumerate() {
                    if index > 0 {
                        out.push(separator);
                    }
                    self.value(attribute, &pair, form, out);
                }
                return;
            }
        };
        if let Some(pair) = chosen {
            self.value(attribute, &pair, form, out);
        }
    }

    fn value(&mut self, attribute: &Attribute, pair: &Pair, form: Form, out: &mut Text) {
        self.saw_secret |= attribute.is_secret_value(&pair.value) || pair.tainted;
        match form {
            Form::Bytes if attribute.data_type == DataType::Octets => out.append_bytes(&pair.value),
            Form::Text | Form::Bytes => attribute.print(&pair.value, out),
            Form::Hex => append_hex(&pair.value, out),
            Form::Number => {
                if let Some(number) = attribute.number(&pair.value) {
                    out.append_display(number);
                }
            }
        }
    }

    fn function(&mut self, function: Function, parts: &'t [Part], out: &mut Text) {
        let mut argument = Text::new();
        if !matches!(function, Function::Expr) {
            self.parts(parts, &mut argument);
        }
        match function {
            Function::Expr => {
                if let Some(result) = calculate(&self.pieces(parts)) {
                    out.append_display(result);
                }
            }
            Function::ToLower => out.extend(argument.iter().map(u8::to_ascii_lowercase)),
            Function::ToUpper => out.extend(argument.iter().map(u8::to_ascii_uppercase)),
            Function::Md5 => append_hex(&md5(&[&argument]), out),
            Function::Sha1 => append_hex(&Sha1::digest(&argument), out),
            Function::Sha256 => append_hex(&Sha256::digest(&argument), out),
            Function::NtUser => out.append_bytes(&windows_name::split(&argument).1),
            Function::NtDomain => {
                out.append_bytes(windows_name::domain(&argument).unwrap_or_default());
            }
            Function::Length if argument.is_empty() => {}
            Function::Length => out.append_number(argument.len() as u64),
            Function::UrlUnquote => url_unquote(&argument, out),
            Function::UrlQuote => {
                for byte in argument {
                    if byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte) {
                        out.push(byte);
                    } else {
                        out.push(b'%');
                        append_hex(&[byte], out);
                    }
                }
            }
        }
    }

    fn dump_request(&mut self, out: &mut Text) {
        let dictionary = self.scope.dictionary;
        for pair in self.scope.request.lists.request.iter() {
            if pair.id.as_well_formed() != known::USER_PASSWORD {
                self.saw_secret |= dictionary.is_secret(pair);
                out.push(b'\t');
                dictionary.print_pair(pair, out);
                out.push(b'\n');
            }
        }
    }
}

/// A `%` without two hex digits stays as it is.
fn url_unquote(mut text: &[u8], out: &mut Text) {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    while let [first, rest @ ..] = text {
        if let [b'%', high, low, after @ ..] = text
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            out.push((high * 16 + low) as u8);
            text = after;
        } else {
            out.push(*first);
            text = rest;
        }
    }
}
