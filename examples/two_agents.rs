use stoa::{Agent, Draft, Filter, Job, Update, handler_fn};

#[tokio::main]
async fn main() -> stoa::Result<()> {
    let alice = Agent::temporary("alice").await?;
    let bob = Agent::temporary("bob").await?;
    let shout = |job: Job| async move { Ok(Draft::new(6000, job.event.content.to_uppercase())) };
    bob.add_handler(5000, handler_fn(25, shout));
    bob.local().publish(Draft::note("Bob shouts for 25 units")).await?;
    alice.follow(bob.url()).await?;
    bob.follow(alice.url()).await?; // Now Alice may owe Bob.

    let seller = alice.client("bob").await?;
    let answer = seller.query(Filter::new().kind(1)).await?;
    println!("{} (paid {})", answer.events[0].content, answer.paid);
    let outcome = seller.hire(Draft::new(5000, "hello")).await?;
    println!("{} (paid {})", outcome.result.content, outcome.paid);

    let mut news = seller.subscribe(Filter::new().kind(1).limit(0)).await?;
    bob.local().publish(Draft::note("Closing for today")).await?;
    while let Some(update) = news.next().await? {
        if let Update::Event(event) = update {
            println!("{}", event.content);
            break;
        }
    }
    Ok(())
}
