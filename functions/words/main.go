// Prints how many words its input has. Its scope is object.
package main

import (
	"bufio"
	"fmt"
	"log"
	"os"
)

func main() {
	words := bufio.NewScanner(os.Stdin)
	words.Split(bufio.ScanWords)
	count := 0
	for words.Scan() {
		count++
	}
	if err := words.Err(); err != nil {
		log.Fatal(err)
	}
	fmt.Println(count)
}
