//! Turns tokens into declarations, statements and conditions, by recursive descent.

use std::sync::Arc;

use radgate_pipeline::edit::Operator;
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{Code, ListName, Section};
use radgate_radius::closest_name;
use radgate_source::{Diagnostic, Loader, MAX_NESTING, Source, describe_character};

use crate::lexer::{Kind, Lexer, Token};
use crate::syntax::{
    Arm, Condition, Connective, Declaration, Edit, Grouping, Item, ItemOperator, ListCopy, Operand,
    Placement, RelationKind, Statement, Term,
};

const GROUPINGS: [(&str, Grouping); 4] = [
    ("group", Grouping::InOrder),
    ("redundant", Grouping::Redundant),
    ("load-balance", Grouping::LoadBalance),
    ("redundant-load-balance", Grouping::RedundantLoadBalance),
];

const DEBUG_LEVELS: [&str; 5] = ["none", "peek", "print_tokens", "print_policy", "evaluate"];

const HOW_TO_EDIT: &str = "an attribute is set in a block: `reply = { Name := value }`";

type Result<T> = std::result::Result<T, Box<Diagnostic>>;

/// Parses a policy file. After a syntax error it goes on at the next policy, and keeps the broken
/// one's name so that calls to it are not reported as well.
pub(crate) fn parse_file(source: &Arc<Source>, loader: &Loader) -> Vec<Declaration> {
    let mut parser = Parser::new(source);
    let mut declarations = Vec::new();
    while parser.token.kind != Kind::End && !loader.has_given_up() {
        if let Err(error) = parser.declaration(&mut declarations) {
            loader.report(*error);
            parser.skip_to_declaration();
        }
    }
    declarations
}

/// Parses the file of a `module "file"`: one section of module names.
pub(crate) fn parse_section_file(source: &Arc<Source>) -> Result<(Section, Vec<Token>)> {
    let mut parser = Parser::new(source);
    let name = parser.expect(Kind::Word, "a section name such as `authorize`")?;
    let Some(section) = Section::from_name(parser.text(&name)) else {
        return Err(parser.unknown("section", &name, &Section::ALL.map(Section::name)));
    };
    parser.expect_symbol("{")?;
    let mut modules = Vec::new();
    while !parser.eat("}") {
        modules.push(parser.expect(Kind::Word, "a module name or `}`")?);
    }
    parser.expect(Kind::End, "the end of the file after its one section")?;
    Ok((section, modules))
}

struct Parser<'a> {
    source: &'a Arc<Source>,
    lexer: Lexer<'a>,
    token: Token,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn new(source: &'a Arc<Source>) -> Self {
        let mut lexer = Lexer::new(&source.bytes);
        let token = lexer.next_skipping_comments();
        Self {
            source,
            lexer,
            token,
            depth: 0,
        }
    }

    fn declaration(&mut self, declarations: &mut Vec<Declaration>) -> Result<()> {
        self.depth = 0;
        let is_group = self.eat_keyword("group");
        if is_group || self.eat_keyword("policy") {
            let name = self.expect(Kind::Word, "the policy's name")?;
            let (body, result) = match self.block() {
                Ok(body) => (body, Ok(())),
                Err(error) => (Vec::new(), Err(error)),
            };
            declarations.push(Declaration::Policy {
                name,
                is_group,
                body,
            });
            return result;
        }
        if self.eat_keyword("include") {
            let path = self.expect(Kind::String, "a file name in double quotes")?;
            declarations.push(Declaration::Include(path));
        } else if self.eat_keyword("debug") {
            let level = self.expect(Kind::Word, "a debug level")?;
            if !DEBUG_LEVELS.contains(&self.text(&level).to_ascii_lowercase().as_str()) {
                return Err(self.unknown("debug level", &level, &DEBUG_LEVELS));
            }
        } else {
            return Err(self.unexpected("`policy`, `group`, `include` or `debug`"));
        }
        Ok(())
    }

    fn skip_to_declaration(&mut self) {
        while self.token.kind != Kind::End {
            let mut ahead = self.lexer.clone();
            let next = [
                ahead.next_skipping_comments().kind,
                ahead.next_skipping_comments().kind,
            ];
            if (self.at_definition() && next == [Kind::Word, Kind::Symbol("{")])
                || (self.at_keyword("include") && next[0] == Kind::String)
            {
                return;
            }
            self.advance();
        }
    }

    fn at_definition(&self) -> bool {
        self.at_keyword("policy") || self.at_keyword("group")
    }

    fn block(&mut self) -> Result<Vec<Statement>> {
        let opening = self.expect_symbol("{")?;
        self.descend(&opening)?;
        let mut statements = Vec::new();
        while !self.eat("}") {
            if matches!(
                statements.last(),
                Some(Statement::Return(_) | Statement::EndSection(_))
            ) {
                return Err(self.unexpected("`}`, because `return` ends its block"));
            }
            if self.token.kind == Kind::End {
                return Err(self.error(&opening, "this `{` is never closed".into()));
            }
            statements.push(self.statement()?);
        }
        self.depth -= 1;
        Ok(statements)
    }

    fn statement(&mut self) -> Result<Statement> {
        if self.at_keyword("if") {
            return self.conditional();
        }
        if self.at_definition() && self.next_kind() == Kind::Word {
            return Err(self.unexpected("a `}` to close the policy above"));
        }
        let word = self.expect(Kind::Word, "a statement or `}`")?;
        let name = self.text(&word).to_ascii_lowercase();
        let is_call = self.token.kind == Kind::Symbol("(");
        let grouping = GROUPINGS.iter().find(|(keyword, _)| *keyword == name);
        let statement = match (name.as_str(), ListName::from_name(&name), grouping) {
            _ if is_call && self.next_kind() == Kind::Symbol(")") => {
                self.call_brackets()?;
                Statement::Call(word)
            }
            ("best-code", ..) => return Ok(Statement::BestCode(word)),
            ("module", ..) => self.module()?,
            ("break", ..) => return Ok(Statement::Break(word)),
            ("foreach", ..) if matches!(self.token.kind, Kind::Word | Kind::Indexed) => {
                Statement::Foreach {
                    keyword: word,
                    values: self.advance(),
                    body: self.block()?,
                }
            }
            ("expand", ..) if self.token.kind == Kind::String => {
                return Ok(Statement::Expand(self.advance()));
            }
            ("find-groups", ..) => {
                let name = self.expect(Kind::Word, "a module name")?;
                return Ok(Statement::FindGroups(name));
            }
            ("print", ..) => return self.value("something to print").map(Statement::Print),
            ("return", ..) if self.token.kind == Kind::Symbol("}") => {
                return Ok(Statement::EndSection(word));
            }
            ("return", ..) => {
                return self
                    .expect(Kind::Word, "a return code or `}`")
                    .map(Statement::Return);
            }
            (_, Some(list), _) => return self.list_statement(list, &word),
            (_, _, Some((_, grouping))) if self.token.kind == Kind::Symbol("{") => {
                let body = self.block()?;
                if body.is_empty() && *grouping != Grouping::InOrder {
                    return Err(self.error(&word, format!("`{name}` needs at least one member")));
                }
                Statement::Block {
                    keyword: word,
                    grouping: *grouping,
                    body,
                }
            }
            _ if Code::from_name(&name).is_some() => Statement::Code(word),
            _ => return Err(self.not_a_statement(&word)),
        };
        self.with_actions(statement)
    }

    fn module(&mut self) -> Result<Statement> {
        let name = self.value("a module name")?;
        if name.kind != Kind::Word || !self.at_keyword("as") || self.next_kind() != Kind::Word {
            return Ok(Statement::Module(name));
        }
        self.advance();
        let word = self.advance();
        match Section::from_name(self.text(&word)) {
            Some(section) => Ok(Statement::ModuleAs(name, section)),
            None => Err(self.unknown("section", &word, &Section::ALL.map(Section::name))),
        }
    }

    fn with_actions(&mut self, statement: Statement) -> Result<Statement> {
        if self.token.kind != Kind::Symbol("{") {
            return Ok(statement);
        }
        let opening = self.advance();
        let mut written = Vec::new();
        while !self.eat("}") {
            let code = self.expect(Kind::Word, "a code, `default` or `}`")?;
            self.expect_symbol("=")?;
            written.push((code, self.expect(Kind::Word, "`return`, a rank or a code")?));
            self.eat(",");
        }
        Ok(Statement::WithActions {
            statement: Box::new(statement),
            opening,
            written,
        })
    }

    fn not_a_statement(&self, word: &Token) -> Box<Diagnostic> {
        let name = self.text(word);
        let keywords = ["if", "else", "module", "print", "return"];
        let nearest = closest_name(
            name,
            keywords
                .into_iter()
                .chain(ListName::ALL.map(ListName::name)),
        );
        let error = *self.error(word, format!("`{name}` does not start a statement"));
        let error = match (name.to_ascii_lowercase().as_str(), self.token.kind) {
            ("else", _) => error.help("`else` must follow the `}` of an `if`"),
            ("elsif" | "elseif" | "elif", _) => error.suggestion(Some("else if")),
            ("while" | "for" | "foreach", _) => {
                error.help("the only loop is `foreach Attribute { ... }`")
            }
            ("update", _) => error.help(HOW_TO_EDIT),
            _ if nearest.is_some() => error.suggestion(nearest),
            (_, Kind::Symbol("(")) => error.help(format!("a call takes no arguments: `{name}()`")),
            (_, Kind::Symbol("=" | ":=" | "+=" | "-=")) => error
                .help("the language has no variables")
                .help(HOW_TO_EDIT),
            _ => error.help(format!(
                "a policy is called as `{name}()`, and a module as `module {name}`"
            )),
        };
        Box::new(error)
    }

    /// An `else if` chain is read in a loop, so its length is not nesting.
    fn conditional(&mut self) -> Result<Statement> {
        let mut arms = Vec::new();
        let otherwise = loop {
            arms.push(Arm {
                keyword: self.advance(),
                condition: self.condition(Self::group)?,
                body: self.block()?,
            });
            if !self.eat_keyword("else") {
                break Vec::new();
            }
            if !self.at_keyword("if") {
                break self.block()?;
            }
        };
        Ok(Statement::If { arms, otherwise })
    }
}

/// Conditions.
impl Parser<'_> {
    fn condition(&mut self, term: fn(&mut Self) -> Result<Term>) -> Result<Condition> {
        let mut leading = Vec::new();
        loop {
            let last = term(self)?;
            if self.eat("&&") {
                leading.push((last, Connective::And));
            } else if self.eat("||") {
                leading.push((last, Connective::Or));
            } else {
                let last = Box::new(last);
                return Ok(Condition { leading, last });
            }
        }
    }

    fn group(&mut self) -> Result<Term> {
        let opening = self.expect(Kind::Symbol("("), "`(` to open the condition")?;
        self.descend(&opening)?;
        let inner = self.condition(Self::term)?;
        self.expect(Kind::Symbol(")"), "a comparison, `&&`, `||` or `)`")?;
        self.depth -= 1;
        Ok(Term::Group(inner))
    }

    fn term(&mut self) -> Result<Term> {
        if self.token.kind == Kind::Symbol("(") {
            return self.group();
        }
        if self.token.kind == Kind::Symbol("!") {
            let mark = self.advance();
            self.descend(&mark)?;
            let inner = self.term()?;
            self.depth -= 1;
            return Ok(Term::Not(Box::new(inner)));
        }
        self.test()
    }

    fn test(&mut self) -> Result<Term> {
        let as_numbers = self.eat_prefix("integer");
        let left = self.operand()?;
        let is_value = matches!(left, Operand::Value(_));
        if is_value && !as_numbers && self.at_keyword("in") {
            self.advance();
            return Ok(Term::Relation {
                left,
                kind: RelationKind::Within,
                right: self.expect(Kind::String, "a network in double quotes")?,
                expands: false,
            });
        }
        let comparison = match self.token.kind {
            Kind::Symbol("=") => return Err(self.unexpected("`==`, which compares")),
            Kind::Symbol(symbol) => Comparison::from_symbol(symbol.as_bytes()),
            _ => None,
        };
        let ordering = comparison.filter(|comparison| {
            !comparison.takes_regex()
                && !matches!(comparison, Comparison::Present | Comparison::Absent)
        });
        match ordering {
            Some(comparison) if is_value => return self.ordering(left, comparison, as_numbers),
            _ if as_numbers => return Err(self.unexpected("`==`, `!=`, `<`, `<=`, `>` or `>=`")),
            _ => {}
        }
        let mut ignores_case = false;
        let (comparison, right) = match (comparison, &left) {
            (None, Operand::Value(_)) => (Comparison::Present, None),
            (None, _) => return Err(self.unexpected("a comparison with a code, such as `== ok`")),
            (Some(comparison), _) => {
                self.advance();
                let is_regex = is_value && comparison.takes_regex();
                if is_regex && let Some(ignores_case) = self.eat_expand() {
                    return Ok(Term::ExpandedRegex {
                        left,
                        comparison,
                        regex: self.advance(),
                        ignores_case,
                    });
                }
                ignores_case = is_regex && self.eat_prefix("nocase");
                let optional = matches!(comparison, Comparison::Present | Comparison::Absent);
                match self.token.kind {
                    Kind::Symbol(_) if optional => (comparison, None),
                    _ => (comparison, Some(self.value("a value")?)),
                }
            }
        };
        Ok(Term::Test {
            left,
            comparison,
            right,
            ignores_case,
        })
    }

    /// Eats `expand` or `nocase expand` in front of a string, and says whether it was the latter.
    fn eat_expand(&mut self) -> Option<bool> {
        let mut ahead = self.lexer.clone();
        let next = ahead.next_skipping_comments();
        let ignores_case = self.at_keyword("nocase")
            && self.text(&next).eq_ignore_ascii_case("expand")
            && ahead.next_skipping_comments().kind == Kind::String;
        if ignores_case {
            self.advance();
        }
        self.eat_prefix("expand").then_some(ignores_case)
    }

    /// The rest of a test that compares two values, from its operator on.
    fn ordering(
        &mut self,
        left: Operand,
        comparison: Comparison,
        as_numbers: bool,
    ) -> Result<Term> {
        self.advance();
        let expands = self.eat_prefix("expand");
        let right = self.value_or_reference()?;
        let kind = if as_numbers {
            RelationKind::CompareNumbers(comparison)
        } else if expands || right.kind == Kind::Reference {
            RelationKind::Compare(comparison)
        } else {
            return Ok(Term::Test {
                left,
                comparison,
                right: Some(right),
                ignores_case: false,
            });
        };
        Ok(Term::Relation {
            left,
            kind,
            right,
            expands,
        })
    }

    fn operand(&mut self) -> Result<Operand> {
        if self.at_keyword("module") && self.next_kind() == Kind::Word {
            self.advance();
            return Ok(Operand::Module(self.advance()));
        }
        if self.token.kind == Kind::Indexed {
            return Ok(Operand::Value(self.advance()));
        }
        let token = self.value("an attribute, a string or a call")?;
        if token.kind == Kind::Word && self.token.kind == Kind::Symbol("(") {
            self.call_brackets()?;
            return Ok(Operand::Call(token));
        }
        Ok(Operand::Value(token))
    }
}

/// Edits and copies of lists.
impl Parser<'_> {
    /// The statement that `word`, the name of `list`, begins.
    fn list_statement(&mut self, list: ListName, word: &Token) -> Result<Statement> {
        let next = self.lexer.clone().next_skipping_comments();
        let from = ListName::from_name(self.text(&next));
        let prepends = self.token.kind == Kind::Symbol("^=") && from.is_some();
        let operator = Operator::from_symbol(self.text(&self.token).as_bytes());
        match (operator.or(prepends.then_some(Operator::Add)), from) {
            (Some(operator), Some(from)) if operator != Operator::Remove => {
                self.advance();
                let span = word.span.start..self.advance().span.end;
                Ok(Statement::Copy(ListCopy {
                    to: list,
                    operator,
                    prepends,
                    from,
                    span,
                }))
            }
            (Some(Operator::Add), None) if next.kind == Kind::Word => {
                Err(self.unknown("list", &next, &ListName::ALL.map(ListName::name)))
            }
            _ => self.edit(list, word).map(Statement::Edit),
        }
    }

    fn edit(&mut self, list: ListName, word: &Token) -> Result<Edit> {
        let (placement, merges) = match self.token.kind {
            Kind::Symbol(":=") => (Placement::WholeList, false),
            Kind::Symbol(".=" | "$." | "$.=") => (Placement::End, false),
            Kind::Symbol("=" | "$=" | "$==") => (Placement::End, true),
            Kind::Symbol("^." | "^.=") => (Placement::Head, false),
            Kind::Symbol("^=" | "^==") => (Placement::Head, true),
            _ => return Err(self.unexpected("a list operator such as `=`, `.=` or `:=`")),
        };
        let operator = self.advance();
        let anchored = operator.span.len() == 3;
        let anchor = anchored.then(|| self.condition(Self::group)).transpose()?;
        self.expect_symbol("{")?;
        let mut items = Vec::new();
        while !self.eat("}") {
            items.push(self.item()?);
            self.eat(",");
        }
        Ok(Edit {
            list,
            head: word.span.start..operator.span.end,
            placement,
            merges,
            anchor,
            items,
        })
    }

    fn item(&mut self) -> Result<Item> {
        let attribute = match self.token.kind {
            Kind::Indexed => self.advance(),
            _ => self.expect(Kind::Word, "an attribute or `}`")?,
        };
        let Some(operator) = ItemOperator::from_symbol(self.text(&self.token).as_bytes()) else {
            let message = format!(
                "expected an operator such as `=`, `:=`, `+=` or `-=` after {}",
                self.quoted(&attribute)
            );
            let error = self.error(&attribute, message);
            return Err(Box::new(
                error.help("an edit block holds only assignments and filters"),
            ));
        };
        self.advance();
        let ignores_case = operator.takes_regex() && self.eat_prefix("nocase");
        let value = if operator.takes_regex() {
            self.value("a regex")?
        } else {
            self.value_or_reference()?
        };
        Ok(Item {
            attribute,
            operator,
            ignores_case,
            value,
        })
    }
}

/// Tokens and errors.
impl<'a> Parser<'a> {
    fn call_brackets(&mut self) -> Result<Token> {
        self.advance();
        self.expect(Kind::Symbol(")"), "`)`, because a call takes no arguments")
    }

    fn value_or_reference(&mut self) -> Result<Token> {
        match self.token.kind {
            Kind::Reference => Ok(self.advance()),
            _ => self.value("a value"),
        }
    }

    /// Eats a word that is a keyword only in front of a string, and elsewhere a name or a value.
    fn eat_prefix(&mut self, keyword: &str) -> bool {
        self.at_keyword(keyword) && self.next_kind() == Kind::String && self.eat_keyword(keyword)
    }

    fn value(&mut self, wanted: &str) -> Result<Token> {
        match self.token.kind {
            Kind::String => Ok(self.advance()),
            _ => self.expect(Kind::Word, wanted),
        }
    }

    fn descend(&mut self, at: &Token) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            Err(self.error(
                at,
                format!("this nests deeper than the limit of {MAX_NESTING}"),
            ))
        } else {
            Ok(())
        }
    }

    fn advance(&mut self) -> Token {
        std::mem::replace(&mut self.token, self.lexer.next_skipping_comments())
    }

    fn next_kind(&self) -> Kind {
        self.lexer.clone().next_skipping_comments().kind
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        let found = self.token.kind == Kind::Symbol(symbol);
        if found {
            self.advance();
        }
        found
    }

    fn at_keyword(&self, keyword: &str) -> bool {
        self.token.kind == Kind::Word && self.text(&self.token).eq_ignore_ascii_case(keyword)
    }

    fn eat_keyword(&mut self, keyword: &str) -> bool {
        let found = self.at_keyword(keyword);
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, kind: Kind, wanted: &str) -> Result<Token> {
        if self.token.kind == kind {
            Ok(self.advance())
        } else {
            Err(self.unexpected(wanted))
        }
    }

    fn expect_symbol(&mut self, symbol: &'static str) -> Result<Token> {
        if self.token.kind == Kind::Symbol(symbol) {
            Ok(self.advance())
        } else {
            Err(self.unexpected(&format!("`{symbol}`")))
        }
    }

    fn text(&self, token: &Token) -> &'a str {
        str::from_utf8(&self.source.bytes[token.span.clone()]).unwrap_or_default()
    }

    fn quoted(&self, token: &Token) -> String {
        self.source.at(token.span.clone()).quoted()
    }

    fn unexpected(&self, wanted: &str) -> Box<Diagnostic> {
        let rest = &self.source.bytes[self.token.span.start..];
        let found = match self.token.kind {
            Kind::UnclosedString => {
                return self.error(
                    &self.token,
                    "this string has no closing `\"` on its line".into(),
                );
            }
            Kind::End => "the end of the file".to_owned(),
            Kind::String => "a string".to_owned(),
            Kind::Stray => describe_character(rest),
            _ => self.quoted(&self.token),
        };
        let error = self.error(&self.token, format!("expected {wanted}, found {found}"));
        match rest.first().filter(|_| self.token.kind == Kind::Stray) {
            Some(b'\'' | b'/' | b'%' | b'@' | b'-' | b'`') => {
                Box::new(error.help("text with such characters goes in double quotes"))
            }
            _ => error,
        }
    }

    fn unknown(&self, kind: &str, token: &Token, choices: &[&str]) -> Box<Diagnostic> {
        let name = self.text(token);
        let error = self.error(token, format!("unknown {kind} `{name}`"));
        Box::new(error.choices(name, choices.iter().copied()))
    }

    fn error(&self, token: &Token, message: String) -> Box<Diagnostic> {
        Box::new(Diagnostic::error(
            &self.source.at(token.span.clone()),
            message,
        ))
    }
}
