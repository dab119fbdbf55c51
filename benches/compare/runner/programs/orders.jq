# Reshapes, groups and sums the orders.
map({customer, items: [.items[] | {name: "item \(.name)", cost: (.price * .count)}]})
| group_by(.customer)
| map({customer: .[0].customer, total: ([.[].items[].cost] | add)})
| max_by(.total)
