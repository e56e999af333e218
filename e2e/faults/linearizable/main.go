// Command linearizable has Porcupine judge the increments of one counter, which it reads as a JSON array.
//
// It prints Ok, Illegal or Unknown (out of time), and after Illegal the increments at which every order gets stuck.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const patience = time.Minute

// An increment is a read of the register and a write of one more, which the model takes as a single step.
type increment struct {
	Who      string
	Token    json.Number
	Call     int64
	Returned int64
	Read     int
	Outcome  string
	Promised bool // Its worker had a promise from the call to the return.
}

// step gives every value that the counter may have after the increment, and none if that cannot happen at this value.
func step(state, input, _ any) []any {
	value, each := state.(int), input.(increment)
	switch {
	case each.Outcome == "written" && each.Read == value:
		return []any{value + 1}
	case each.Outcome == "unknown" && each.Read == value:
		return []any{value, value + 1}
	case each.Outcome == "unknown":
		return []any{value}
	// A fence keeps the count right under any distinct tokens, even with two holders. Those, and tokens that fall,
	// show as the refusal of a worker to whom the lock was still promised.
	case each.Outcome == "refused" && !each.Promised:
		return []any{value}
	}
	return nil
}

// stuck gives the first few increments that the longest legal order leaves out.
func stuck(history []increment, info porcupine.LinearizationInfo) []increment {
	placed := make([]bool, len(history))
	if orders := info.PartialLinearizations()[0]; len(orders) > 0 {
		for _, index := range slices.MaxFunc(orders, func(a, b []int) int { return len(a) - len(b) }) {
			placed[index] = true
		}
	}
	var left []increment
	for index, each := range history {
		if !placed[index] && len(left) < 3 {
			left = append(left, each)
		}
	}
	return left
}

func main() {
	var history []increment
	decoder := json.NewDecoder(os.Stdin)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&history); err != nil {
		log.Fatal(err)
	}
	var operations []porcupine.Operation
	for _, each := range history {
		operations = append(operations, porcupine.Operation{Input: each, Call: each.Call, Return: each.Returned})
	}
	counter := porcupine.NondeterministicModel{Init: func() []any { return []any{0} }, Step: step}
	verdict, info := porcupine.CheckOperationsVerbose(counter.ToModel(), operations, patience)
	fmt.Println(verdict)
	if verdict == porcupine.Illegal {
		for _, each := range stuck(history, info) {
			fmt.Printf("%+v\n", each)
		}
	}
}
