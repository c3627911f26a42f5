//! Reads the command line. An amount may be written as money, which takes the home's asset, so the
//! home is looked for first.

use std::any::TypeId;
use std::path::PathBuf;

use clap::{Arg, Command, CommandFactory, FromArgMatches};
use stoa_runtime::Home;
use stoa_runtime::config::AssetConfig;
use stoa_settlement::Amount;

use super::{Arguments, home_or_usual};

/// Exits with the help, or with what is wrong, as clap does.
pub(super) fn read() -> (Arguments, AssetConfig) {
    let config = home_or_usual(given_home())
        .and_then(Home::open)
        .and_then(|it| it.with_environment().config());
    let asset = config.map(|config| config.asset).unwrap_or_default();
    let mut command = taking_money(Arguments::command(), &asset);
    let arguments = Arguments::from_arg_matches(&command.get_matches_mut());
    (arguments.unwrap_or_else(|error| error.format(&mut command).exit()), asset)
}

fn given_home() -> Option<PathBuf> {
    let mut words = std::env::args_os().take_while(|word| word != "--");
    let mut home = std::env::var_os("STOA_HOME");
    while let Some(word) = words.next() {
        if word == "--home" {
            home = words.next();
        } else if let Some(path) = word.to_str().and_then(|word| word.strip_prefix("--home=")) {
            home = Some(path.into());
        }
    }
    home.map(PathBuf::from)
}

fn taking_money(command: Command, asset: &AssetConfig) -> Command {
    let adjust = |argument: Arg| {
        if argument.get_value_parser().type_id() != TypeId::of::<Amount>() {
            return argument;
        }
        let asset = asset.clone();
        let argument =
            if argument.is_positional() { argument } else { argument.value_name("AMOUNT") };
        argument.value_parser(move |text: &str| asset.read(text))
    };
    command.mut_args(adjust).mut_subcommands(|verb| taking_money(verb, asset))
}
