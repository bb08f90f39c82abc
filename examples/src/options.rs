//! Reading `TOOL [OPTIONS] [--] PROGRAM [ARG...]`, by the rules of getopt_long(3).

use core::{fmt, mem};

use bareclone::rt::{Start, eprintln, println};
use bareclone::{CStrs, process};

use crate::OWN_FAILURE;

type Word = &'static [u8];

/// Gives the options one at a time. It answers `--help` and `--version`, and exits on any misuse.
pub struct Parser {
    tool: &'static str,
    /// The synopsis, and the rest of the help.
    usage: [&'static str; 2],
    args: CStrs<'static>,
    /// The current option, as its dashes and its name.
    option: (&'static str, Word),
    /// The rest of a word such as `-abc`.
    letters: Word,
    /// What followed the `=` of a long option.
    attached: Option<Word>,
    program: Option<Word>,
}

impl Parser {
    pub fn new(tool: &'static str, usage: [&'static str; 2], start: &Start) -> Self {
        let mut args = start.args();
        args.next();
        Self { tool, usage, args, option: ("", b""), letters: b"", attached: None, program: None }
    }

    /// The next option's name, without its dashes, or `None` when the program is reached.
    pub fn next_option(&mut self) -> Option<Word> {
        if self.attached.is_some() {
            self.refuse("takes no value");
        }
        if self.letters.is_empty() {
            match self.next_word() {
                Some(b"--") => self.program = self.next_word(),
                Some([b'-', b'-', long @ ..]) => return Some(self.long_option(long)),
                Some([b'-', letters @ ..]) if !letters.is_empty() => self.letters = letters,
                word => self.program = word,
            }
            if self.letters.is_empty() {
                return None;
            }
        }
        self.option = ("-", self.letters.split_off(..1)?);
        Some(self.option.1)
    }

    fn long_option(&mut self, word: Word) -> Word {
        let mut parts = word.splitn(2, |&byte| byte == b'=');
        (self.option, self.attached) = (("--", parts.next().unwrap_or_default()), parts.next());
        // A single letter is a short option's name.
        if self.option.1.len() == 1 {
            self.unknown();
        }
        self.option.1
    }

    /// The current option's value. Call it again for an option that has several.
    pub fn value(&mut self) -> Word {
        let letters = Some(mem::take(&mut self.letters)).filter(|rest| !rest.is_empty());
        let value = self.attached.take().or(letters).or_else(|| self.next_word());
        value.unwrap_or_else(|| self.refuse("needs a value"))
    }

    /// Deals with an option that the tool has no case for.
    pub fn other(&self) -> ! {
        match self.option.1 {
            b"h" | b"help" => println!("{}\n\n{}", self.usage[0], self.usage[1]),
            b"version" => println!("{} (bareclone) {}", self.tool, env!("CARGO_PKG_VERSION")),
            _ => self.unknown(),
        }
        process::exit(0)
    }

    /// Exits, saying what is wrong with the current option.
    pub fn refuse(&self, problem: &str) -> ! {
        let (dashes, name) = self.option;
        self.misuse(format_args!("option '{dashes}{}' {problem}", name.escape_ascii()))
    }

    /// The program and its arguments, once there are no more options.
    pub fn program(self) -> (Word, CStrs<'static>) {
        match self.program {
            Some(program) => (program, self.args),
            None => self.misuse(format_args!("no program is given")),
        }
    }

    fn next_word(&mut self) -> Option<Word> {
        self.args.next().map(|word| word.to_bytes())
    }

    fn unknown(&self) -> ! {
        let (dashes, name) = self.option;
        self.misuse(format_args!("unknown option '{dashes}{}'", name.escape_ascii()))
    }

    fn misuse(&self, problem: fmt::Arguments<'_>) -> ! {
        eprintln!("{0}: {problem}\n{1}\nTry '{0} --help'.", self.tool, self.usage[0]);
        process::exit(OWN_FAILURE)
    }
}

/// The value of `word`, if it is a decimal number that fits.
pub fn number(word: &[u8]) -> Option<i32> {
    let push = |number: i32, &byte| {
        number.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)? as i32)
    };
    word.iter().try_fold(0, push).filter(|_| !word.is_empty())
}
