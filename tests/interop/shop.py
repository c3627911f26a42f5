"""An ordinary FastAPI app, which knows nothing of Stoa."""

from typing import Annotated

from fastapi import FastAPI, Header, HTTPException, Request, Response
from pydantic import BaseModel

app = FastAPI()


class Item(BaseModel):
    name: str
    cents: int


@app.get("/weather/{city}")
def weather(city: str, days: int = 1) -> dict[str, object]:
    if city == "Atlantis":
        raise HTTPException(404, "no such city")
    return {"city": city, "days": days}


@app.put("/items/{number}")
def put_item(number: int, item: Item, x_api_key: Annotated[str, Header()]) -> str:
    if x_api_key != "sesame":
        raise HTTPException(401)
    return f"{number}: {item.name} at {item.cents}"


@app.post("/reverse")
async def reverse(request: Request) -> Response:
    return Response((await request.body())[::-1], media_type="image/png")
